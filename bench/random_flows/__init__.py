"""Random 3-D flows, judged against references that share no code with gpurdm."""
