"""Redraws the papers' computed results and scores Prairie Grass: python -m bench.papers"""

from . import towers
from .figures import ermak_nasstrom, overview, prairie_grass, schemes, wilson_yee, yang_meroney
from .report import run_sections

if __name__ == "__main__":
    run_sections(
        __doc__,
        {
            "overview": overview.draw,
            "schemes": schemes.compare,
            "automatic": schemes.automatic,
            "orders": schemes.orders,
            "ermak-nasstrom": ermak_nasstrom.gamma_mixture,
            "double-block": ermak_nasstrom.double_block,
            "wilson-yee-column": wilson_yee.column_figures,
            "wilson-yee-plume": wilson_yee.plume_figures,
            "yang-meroney": yang_meroney.puff,
            "prairie-grass": prairie_grass.score,
            "footprints": towers.against_reference,
            "chilbolton": towers.chilbolton,
        },
    )
