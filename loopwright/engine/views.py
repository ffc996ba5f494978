"""A block's record seen from ordinary Python: the `self` of an interpreted step."""

from typing import Any, TypeVar, cast

from loopwright.engine.block import Struct
from loopwright.engine.declaration import Field, Kind
from loopwright.engine.layout import Image, array_at, item_type, layout_of, once
from loopwright.schema import is_enum

_Struct = TypeVar("_Struct", bound=Struct)


def _scalar(field: Field, offset: int) -> property:
    # Floats stay NumPy's, which divide by zero as compiled code does.
    convert = field.type if field.type in (int, bool) or is_enum(field.type) else None

    def read(self: Any) -> Any:
        value = self._image[self._at + offset]
        return value if convert is None else convert(value)

    def write(self: Any, value: float) -> None:
        self._image[self._at + offset] = int(value) if convert is int else value

    return property(read, write)


def _array(field: Field, offset: int) -> property:
    def read(self: Any) -> Image:
        return array_at(self._image, self._at + offset, field.dimensions)

    def write(self: Any, value: Image) -> None:
        read(self)[...] = value

    return property(read, write)


@once
def _view_class(struct: type[Struct]) -> type:
    members: dict[str, Any] = {"__module__": struct.__module__}
    for name, offset in layout_of(struct).offsets.items():
        field = struct.fields[name]
        if field.kind not in (Kind.PART, Kind.BACK, Kind.EACH):
            members[name] = _array(field, offset) if field.dimensions else _scalar(field, offset)
    subclass: Any = type(struct.__name__, (struct,), members)
    subclass.type_name = getattr(struct, "type_name", "")
    return cast(type, subclass)


def view(prepared: _Struct, image: Image, at: int) -> _Struct:
    """An object like `prepared`, with its methods and Python attributes, whose numbers are in the image."""
    struct = type(prepared)
    result: Any = object.__new__(_view_class(struct))
    values = vars(result)
    values.update(vars(prepared), _image=image, _at=at)
    for name, offset in layout_of(struct).offsets.items():
        field = struct.fields[name]
        if field.kind in (Kind.PART, Kind.BACK):
            values[name] = view(values[name], image, at + offset)
        elif field.kind is Kind.EACH:
            first, size = at + offset + int(image[at + offset]), layout_of(item_type(field)).size
            values[name] = [view(item, image, first + i * size) for i, item in enumerate(values[name])]
    return cast(_Struct, result)
