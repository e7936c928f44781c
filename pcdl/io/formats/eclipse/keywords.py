"""The keywords of a deck that pcdl applies or knows to be harmless. Any other is reported."""

import re
from collections.abc import Collection

KEYWORD = re.compile(r"[A-Z][A-Z0-9_-]{1,7}")
PHASES = {"OIL", "WATER", "GAS"}
# These are applied, or else reported by the code that reads them.
READ = """
    RUNSPEC GRID EDIT DIMENS SPECGRID METRIC FIELD LAB PVT-M GRIDUNIT INCLUDE PATHS BOX ENDBOX
    ENDINC ENDSKIP EQUALS COPY ADD MULTIPLY MINVALUE MAXVALUE ADDREG COPYBOX COPYREG EQUALREG
    MULTIREG OPERATE OPERATER PERM[XYZ] D[XYZ]V? TOPS DEPTHZ COORD ZCORN ACTNUM PORO PORV MULTPV NTG
    MULT[XYZ]-? TRAN[XYZ] MULTFLT PINCH OIL WATER GAS PVTW DENSITY GRAVITY NOGRAV
"""
OUTPUT = """
    RPT.* (NO)?(ECHO|WARN) MESSAGES? MSGFILE (FMT|UNIF|MULT)(IN|OUT)S? INIT GRIDFILE NOGGF NOINSPEC
    NORSSPEC (NO)?MONITOR? DEBUG3? EXTRAPMS NOSIM SAVE WRFT.* MAPAXES MAPUNITS GDORIENT FILEUNIT
    FILLEPS RUNSUM EXCEL OUTSOL WPAVE WPAVEDEP
"""
NUMERICS = """
    .*DIMS SMRYDIMS UDQPARAM START NSTACK NUPCOL MEMORY PARALLEL CPR IMPES IMPLICIT TUNING.*
    NEXT(STEP)? NETBALAN SKIPREST CART GRIDOPTS NEWTRAN NONNC BIGMODEL
"""
# Labels that only other keywords act on.
REGIONS = """
    FIP.* (SAT|IMB|EQL|FLUX|MULT|OPER|ROCK|END)NUM FAULTS GRUPTREE COMPORD COMPLUMP VFP(PROD|INJ)
"""
# A steady state depends on neither the initial state nor storage, and tracers only follow it.
TRANSIENT = """
    EQUIL EQLOPTS PRESSURE PRVD SWAT SGAS SOIL R[SV] R[SV]VD P[BD]VD ROCK ROCKOPTS TRACERS? TVDP.*
    TBLK.* WTRACER RTEMP RTEMPVD TEMPVD
"""
# These act only with several phases, or with gas, and those are reported.
MULTIPHASE = """
    DISGAS VAPOIL S[WG]OF SLGOF S[WG]FN SOF[23] SGWFN STONE[12]? SATOPTS EHYSTR ENDSCALE SCALECRS
    I?S[WG](L|CR|U) I?SO[WG]CR I?KR[WOG]R? I?KRO?R[WG] I?PC[WG] SWATINIT TOLCRIT PV[DT][OG] PVCDO
    RSCONSTT? DR[SV]DT.* VAPPARS
"""
KNOWN = re.compile("|".join(f"{READ}{OUTPUT}{NUMERICS}{REGIONS}{TRANSIENT}{MULTIPHASE}".split()))
# In the schedule, even a keyword of the grid would change the flow.
HARMLESS_IN_SCHEDULE = re.compile(
    "|".join(f"{OUTPUT}{NUMERICS}{REGIONS}{MULTIPHASE} WTRACER WLIST BOX END.*".split())
)
MEANINGS = {
    "aquifers": "AQUANCON AQUCON",
    "boundary conditions": "BC BCCON",
    "threshold pressures": "THPRES THPRESFT",
    "dual porosity": "DUALPORO DUALPERM",
    "compaction": "ROCKTAB ROCKTABH ROCK2DTR",
    "the fluid's composition or heat": "BRINE CO2STORE COMPS FOAM H2STORE POLYMER SOLVENT THERMAL",
    "the limit on pore volume": "MINPV MINPVV MINPORV",
    "the binary grid": "GDFILE",
}


def not_applied(keywords: Collection[str]) -> list[str]:
    """List the keywords that may change the flow, under their meaning where pcdl has one."""
    others = {word for word in keywords if KEYWORD.fullmatch(word) and not KNOWN.fullmatch(word)}
    notes = []
    for meaning, listed in MEANINGS.items():
        found = others.intersection(listed.split())
        if found:
            notes.append(f"{meaning} ({', '.join(sorted(found))})")
            others -= found
    return [*notes, ", ".join(sorted(others))] if others else notes
