"""The interval methods by name: gtorch's own, and those of installed packages."""

from collections.abc import Sequence

from gtorch.errors import GtorchError, unknown
from gtorch.plug_ins import installed_names, load_class
from gtorch.selective.contract import Method, check_method
from gtorch.selective.methods.carve import Carve
from gtorch.selective.methods.hybrid import Hybrid
from gtorch.selective.methods.naive import Naive
from gtorch.selective.methods.polyhedral import Polyhedral
from gtorch.selective.methods.score.method import Score
from gtorch.selective.methods.shen import Shen
from gtorch.selective.methods.split import Split
from gtorch.selective.methods.variable import Variable

ENTRY_POINT_GROUP = "gtorch.methods"

METHODS: dict[str, Method] = {
    method.name: method for method in (Score(), Carve(), Hybrid(), Variable(), Polyhedral(), Shen(), Split(), Naive())
}


def require_installed(name: str, also_known: Sequence[str] = ()) -> None:
    """Refuse a name that is neither built in nor registered. Nothing is imported."""
    if name not in METHODS:
        installed = installed_names(ENTRY_POINT_GROUP)
        if name not in installed:
            raise unknown("method", name, [*METHODS, *installed, *also_known])


def get_method(name: str) -> Method:
    """Return the built-in method of this name, or else the one that an installed package registers under it."""
    if name in METHODS:
        return METHODS[name]
    require_installed(name)
    method_class = load_class(ENTRY_POINT_GROUP, name, Method)
    try:
        method = method_class()
    except TypeError as error:
        raise GtorchError(f"The method {name!r} needs arguments, so pass an instance of it: {error}") from error
    if method.name != name:
        object.__setattr__(method, "name", name)  # it may be a frozen dataclass
    check_method(method)
    return method
