"""The words that headings and attributes use for heights, diffusivities and times."""

from .units import DIFFUSIVITY, LENGTH, TIME


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SI = {"z": LENGTH, "k": DIFFUSIVITY, "time": TIME}
DOWN = _words("depth depths dep depthw deptht tiefe profondeur")
VERTICAL = _words("kz kzz kv kvert kver z zz v vert vertical diapycnal")
NAMES = {
    "k": _words(
        "k kz kzz kv kvert kver kh kt ks krho kappa keddy diffusivity diffusivities diffusion diff "
        "nuh nus aks akt avt avs difvho difvso"
    ),
    "z": _words("z zi zw height heights altitude alt elevation") | DOWN,
    "time": _words("time date datetime timestamp hour hours"),
}
HORIZONTAL = _words(
    "kx ky kxx kyy kxy khor khoriz khorizontal khx khy klat kiso kredi aht ahm ahtu ahtv aeiu "
    "diff2 visc2 difmxylo diftrxylo diftrelo xkhh xkmh horizontal horiz hor lateral isopycnal "
    "isoneutral epineutral zonal meridional longitudinal transverse streamwise spanwise"
)
# These make a heading something other than the quantity itself.
OTHER_QUANTITY = _words("viscosity error err std stderr uncertainty flag gradient")
# And these make its numbers something other than the quantity's values.
FUNCTIONS = _words(
    "sqrt root squared inverse inv reciprocal exp db log log2 ln lg log10 normalised normalized "
    "norm scaled dimensionless nondimensional nondim ratio fraction percent anomaly sigma "
    "tenths hundreds thousands millions"
)
UNITS_OF_NO_USE = _words("pa hpa kpa bar dbar mbar mb fm nm month months inch inches level levels")
# These may stand in brackets where a unit would.
REMARKS = _words(
    "mean median average avg observed obs measured model modelled modeled fit fitted smoothed "
    "raw total eddy turbulent vertical diapycnal heat salt tracer scalar"
)
FACTORS = _words("factor scale multiplier unit units")
