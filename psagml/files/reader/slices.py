"""The axis of subcarriers, fading draws or time slots in a channel file.

The rest of the reader never sees that axis. It is given a view of the file that shows one slice, which it reads as any
other file. The links of all the slices are then stacked.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from psagml.errors import InputError
from psagml.files.formats.containers import Container
from psagml.files.formats.variables import Shape, Variable, shape_text
from psagml.files.reader import names, settings
from psagml.files.reader.conventions import Conventions
from psagml.model.problem import LINKS, Problem
from psagml.model.slices import Slices, Slots, Subcarriers, from_record

_LINK_NAMES = [names.normalised(name) for name in (*LINKS, "H")]
_OTHER_ARRAYS = [names.normalised(name) for name in (*settings.ARRAYS, "listener_reflects")]
_FULL_RANK = 4  # realizations, slices, rows and columns


def _is_among(variable: str, wanted: Collection[str], given: Conventions) -> bool:
    """Return whether a variable holds one of these arrays, by `--rename` or else by its own name."""
    for name, renamed in given.rename.items():
        if variable == renamed or variable.endswith((f".{renamed}", f":{renamed}")):
            return names.normalised(name) in wanted
    return names.last_part(variable) in wanted


class SlicedFile:
    """Open files, with the slices that they are to be read as.

    Attributes:
        slices: Those that the caller gave, or else those of a design's or the file's record. It may be None.
        axes: For each variable that has an axis of slices, the number of that axis.
    """

    def __init__(
        self,
        container: Container,
        given: Conventions,
        chosen: Slices | None,
        of_design: Slices | None,
        reserved: Collection[str],
    ) -> None:
        """Find the axes. `reserved` are the variables that are named like listeners, bounds or systems' fields."""
        self._container, self._given = container, given
        self._load = functools.cache(container.load)
        records = [one for one in container.records().values() if one.get("kind") in ("channels", "dataset")]
        stored = [from_record(record["slices"]) for record in records if record.get("slices")]
        if len(set(stored)) > 1:
            raise InputError(f"the files {container.path} were saved with different slices")
        self._stored = stored[0] if stored else None
        self._written_by_psagml = bool(records)
        if self._stored is not None and type(of_design) is not type(self._stored):
            of_design = None
        self.slices = chosen or of_design or self._stored
        self._links = [name for name in container.variables if _is_among(name, _LINK_NAMES, given)]
        self._check_flags()
        self.axes = self._find_axes(reserved) if self._has_an_axis() else {}

    def _check_flags(self) -> None:
        given, path = self._given, self._container.path
        if given.slice_axis is not None and (self.slices is None or given.deepmimo is not None):
            raise InputError("--slice-axis has no effect without slices, such as --subcarriers, or beside --deepmimo")
        if self._written_by_psagml and (given.slice_axis or given.deepmimo):
            raise InputError(f"psagml wrote {path}, so --slice-axis and --deepmimo do not apply to it")
        if given.deepmimo is not None and isinstance(self.slices, Subcarriers) and self.slices.count > given.deepmimo:
            raise InputError(f"--deepmimo counts the subcarriers of the whole band, so is at least {self.slices.count}")
        if self._written_by_psagml and self._stored is None and not isinstance(self.slices, Slots | None):
            raise InputError(f"{path} was saved without slices, so it has no axis of {self.slices.noun}")

    def _has_an_axis(self) -> bool:
        """Return whether to look for an axis of slices. Time slots may also share the channels of a file with none."""
        if self.slices is None:
            return False
        if self._written_by_psagml:
            return self._stored is not None
        if not isinstance(self.slices, Slots) or self._given.slice_axis:
            return True
        if self._given.deepmimo:
            return False
        shapes = [self._container.variables[name].shape for name in self._links]
        if any(len(shape) == _FULL_RANK and 1 not in shape[-1:] for shape in shapes):
            return True
        could_count_slots = any(len(shape) == 3 and shape[0] == self.slices.count > 1 for shape in shapes)
        if could_count_slots and self._given.batch_axis is None:
            raise InputError(
                f"the first axis of the channels in {self._container.path} could count the {self.slices.count} time "
                "slots; give --slice-axis first if it does, or --batch-axis if the slots share their channels"
            )
        return False

    def _shape(self, variable: Variable) -> Shape:
        """Return a variable's shape, with any trailing axes of 1 that MATLAB dropped from a file of psagml's."""
        if self._stored is not None and variable.matlab:
            return (*variable.shape, *(1,) * (_FULL_RANK - len(variable.shape)))
        return variable.shape

    def _axis_of(self, variable: Variable, place: str) -> int:
        """Return the number of the axis that lies before the rows ("first") or after the columns ("last")."""
        rank = len(self._shape(variable))
        if self._given.deepmimo:
            return rank - 1
        batch_leads = rank >= _FULL_RANK and (self._given.batch_axis or variable.batch_axis) == "first"
        if place == "first":
            return 1 if batch_leads else 0
        return rank - 1 if batch_leads else 2

    def _find_axes(self, reserved: Collection[str]) -> dict[str, int]:
        """Return the axis of slices of each link, and of each variable that could be a link under another name."""
        assert self.slices is not None
        axes = {}
        for name, variable in self._container.variables.items():
            is_link = name in self._links
            if is_link and variable.kind == "cell":
                raise InputError(f"{name} is a cell array, but {self.slices.noun} are read from plain arrays alone")
            is_something_else = not is_link and (name in reserved or _is_among(name, _OTHER_ARRAYS, self._given))
            if is_something_else or variable.kind != "numeric" or len(self._shape(variable)) < 3 or not variable.size:
                continue
            axis = self._axis_of(variable, self._given.slice_axis or "first")
            length = self._shape(variable)[axis]
            # In a matrix of one row that is followed by the slices, the leading 1 is no axis of slices.
            if length == self.slices.count or (length == 1 and not self._counts_last(variable)):
                axes[name] = axis
            elif is_link:
                raise self._misfit(name, axis)
            elif self._counts_last(variable):  # it stays in sight, so that it is not passed over if it is a link
                axes[name] = self._axis_of(variable, "last")
        sliced_links = [self._container.variables[name] for name in self._links if name in axes]
        if self.slices.count > 1 and sliced_links and all(map(self._counts_last, sliced_links)):
            raise InputError(
                f"in {self._container.path} the {self.slices.count} {self.slices.noun} could lie before the rows or "
                "after the columns; give --slice-axis first or --slice-axis last"
            )
        return axes

    def _counts_last(self, variable: Variable) -> bool:
        """Return whether the slices could lie after the columns, where nobody has said where they lie."""
        assert self.slices is not None
        if self._written_by_psagml or self._given.slice_axis or self._given.deepmimo:
            return False
        return variable.shape[self._axis_of(variable, "last")] == self.slices.count

    def _misfit(self, name: str, axis: int) -> InputError:
        assert self.slices is not None
        message = (
            f"{name} in {self._container.path} is {shape_text(self._container.variables[name].shape)}, whose axis "
            f"{axis} (counting from 0) should count the {self.slices.count} {self.slices.noun}"
        )
        if not (self._written_by_psagml or self._given.slice_axis or self._given.deepmimo):
            message += "; if they follow the columns, add --slice-axis last, or for DeepMIMO's arrays --deepmimo"
        return InputError(message)

    def _one_slice(self, name: str, place: int) -> Variable:
        variable, axis = self._container.variables[name], self.axes[name]
        shape = self._shape(variable)
        # DeepMIMO's users × antennas × antennas keep their axis of one subcarrier, or would pass for a batch.
        kept = (1,) if self._given.deepmimo and len(shape) >= _FULL_RANK else ()
        return variable._replace(
            shape=(*shape[:axis], *kept, *shape[axis + 1 :]),
            read=lambda: self._load(name).reshape(shape).take(place if shape[axis] > 1 else 0, axis),
        )

    def view(self, place: int) -> Container:
        """Return the files as they would be if they held the slice of this number alone."""
        sliced = {name: self._one_slice(name, place) for name in self.axes}
        return self._container._replace(variables=self._container.variables | sliced)

    def varying(self, found: Mapping[str, str]) -> list[str]:
        """Return the links that differ from slice to slice. `found` has the variable of each array that was read."""
        variables = {side: found["H"] for side in ("H_t", "H_r") if "H" in found} | dict(found)
        return [
            link
            for link, name in variables.items()
            if link in LINKS and name in self.axes and self._shape(self._container.variables[name])[self.axes[name]] > 1
        ]

    def stacked(self, each: Sequence[Problem], varying: Collection[str]) -> Problem:
        """Return one batch from that of each slice. If no link is `varying`, the first slice's is enough."""
        if self.slices is None and self._given.deepmimo is None:
            return each[0]
        links = {name: getattr(each[0], name) for name in LINKS if getattr(each[0], name) is not None}
        for name, link in links.items():
            if name in varying:
                links[name] = np.stack([getattr(problems, name) for problems in each], axis=-3)
            elif self.slices is not None and link.ndim == 3:
                links[name] = link[:, None]
        if self._given.deepmimo is not None:  # DeepMIMO divides each path's power by its band's subcarriers
            links = {name: link * float(self._given.deepmimo) ** 0.5 for name, link in links.items()}
        return dataclasses.replace(each[0], **links, slices=self.slices)
