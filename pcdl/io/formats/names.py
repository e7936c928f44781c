"""Infer what a column, a dimension or an array holds from its name."""

import re
from collections.abc import Collection

# Coordinates are x, y and z; the indices along them are i, j and k; n numbers the fields.
ROLES = {
    "x": "x xc xs easting east lon long longitude",
    "y": "y yc ys northing north lat latitude",
    "z": "z zc zs depth elevation",
    "i": "i ix nx col cols column columns ncol",
    "j": "j iy jy ny row rows nrow",
    "k": "iz nz lay layer layers nlay lev level",
    "n": "real realisation realization sample member ensemble time",
}
ROLE = {name: role for role, names in ROLES.items() for name in names.split()}
DIRECTION = dict(zip("xyzijk", "xyzxyz", strict=True))
DECORATIONS = {"m", "km", "cm", "ft", "utm", "cell", "grid", "index", "idx", "pos", "position"}
DECORATION = re.compile(r"co?ord(inate)?s?$|cent(re|er)s?$|loc(ation)?$|edges?$|faces?$")
INDEX = re.compile(r"|#|id|idx|index|n[or]\.?|number|name|label|well|cell|node|unnamed.*", re.I)
PERMEABILITY = re.compile(r"(log|ln)?(k[xyzhv]?|hk|ksat|kappa|perm[xyzijk]?|permea.*|conduct.*)")
OTHER_PROPERTY = re.compile(r"poro.*|phi|por|ntg")


def find(among: Collection[str], key: str) -> str | None:
    """Return the name that is `key`, or else the only one that ends with it in any letter case."""

    def parts(name: str) -> str:
        return "/" + name.casefold().replace(".", "/").lstrip("/").removesuffix("/value")  # Octave

    exact = [name for name in among if name == key.lstrip("/")]
    found = exact or [name for name in among if parts(name).endswith(parts(key))]
    return found[0] if len(found) == 1 else None


def words(name: str) -> list[str]:
    """Return the words of a name's last component, without digits or a unit in brackets."""
    bare = re.sub(r"[(\[].*?[)\]]|/\s*(k?m|ft)$", "", name.casefold())
    return re.findall(r"[^\W\d_]+", re.split(r"/|\.(?=[a-z]+$)(?!m\b)", bare)[-1])


def role(name: str) -> str:
    """Return the key of `ROLES` that a name implies, or "". A name with a digit has no role."""
    if re.search(r"\d", name.rpartition("/")[2]):
        return ""
    found = (DECORATION.sub("", word) for word in words(name) if word not in DECORATIONS)
    return ROLE.get("".join(found), "")


def unit(name: str) -> str:
    """Return the unit that ends a name such as `x (km)` or `depth_m`, or ""."""
    found = re.search(r"[(\[](.*)[)\]]\s*$|[_/\s]([kc]?m|ft)$", name)
    return found[1] or found[2] or "" if found else ""


def is_degrees(name: str) -> bool:
    return bool(re.search(r"(?i)(^|/)(lon|lat)|[(\[]\s*(deg|°)", name))


def direction_of(name: str) -> str:
    """Return x, y or z if `name` is that of K in one direction, or else ""."""
    found = re.fullmatch(r"(?:k|perm)_?([xyz])\s*([(\[].*)?", name.casefold())
    return found[1] if found else ""


def is_permeability(name: str) -> bool:
    return any(map(PERMEABILITY.fullmatch, words(name)))


def is_other_property(name: str) -> bool:
    return any(map(OTHER_PROPERTY.fullmatch, words(name))) and not is_permeability(name)


def is_property(name: str) -> bool:
    return is_permeability(name) or is_other_property(name)
