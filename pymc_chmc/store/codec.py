"""Nested values as bytes that are data alone: a checksum, a JSON tree, and raw arrays.

Reading runs no stored code. It builds only the classes that the reader lists.
"""

import hashlib
import inspect
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

# `schema.py` says what each format holds.
FORMAT = 4
_MAGIC = b"pymc_chmc state\n"
_DIGEST_END = len(_MAGIC) + 32
_WORD = 8


class DamagedError(ValueError):
    """The bytes are not what `Codec.dumps` wrote."""


class NewerFormatError(ValueError):
    """A later release wrote the bytes, in a format that this one does not know."""


class Codec:
    """Knows some classes and some record dtypes.

    `schema` maps a stored name to a class, and to the stored names of its constructor's
    parameters, in order. The `unlisted` classes go by their own names and attributes.
    """

    def __init__(
        self,
        schema: Mapping[str, tuple[type, str]],
        records: Mapping[str, Any],
        unlisted: Iterable[type] = (),
    ) -> None:
        self._classes = {name: kind for name, (kind, _) in schema.items()}
        self._fields = {
            name: dict(zip(fields.split(), inspect.signature(kind).parameters, strict=True))
            for name, (kind, fields) in schema.items()
        }
        self._classes |= {kind.__name__: kind for kind in unlisted}
        self._names = {kind: name for name, kind in self._classes.items()}
        self._records = dict(records)

    def dumps(self, value: Any, as_format: int | None = None) -> bytes:
        """Return a whole number of 8-byte words. Equal arrays are stored once."""
        chunks: dict[str, Any] = {}
        tree = self._tree(value, chunks)
        sizes = {key: chunk.nbytes for key, chunk in chunks.items()}
        head = json.dumps({"format": as_format or FORMAT, "sizes": sizes, "value": tree}).encode()
        parts = [len(head).to_bytes(_WORD, "little"), head, *chunks.values()]
        parts.append(bytes(-sum(map(len, parts)) % _WORD))
        digest = hashlib.sha256()
        for part in parts:
            digest.update(part)
        return b"".join([_MAGIC, digest.digest(), *parts])

    def loads(self, content: bytes) -> Any:
        """Return the value, with arrays of its own."""
        body = memoryview(content)[_DIGEST_END:]
        if content[:_DIGEST_END] != _MAGIC + hashlib.sha256(body).digest():
            raise DamagedError("its checksum does not match")
        place = _WORD + int.from_bytes(body[:_WORD], "little")
        head, chunks = json.loads(bytes(body[_WORD:place])), {}
        if head["format"] > FORMAT:
            raise NewerFormatError(f"it has format {head['format']}; this release reads {FORMAT}")
        for key, size in head["sizes"].items():
            chunks[key], place = body[place : place + size], place + size
        return self._value(head["value"], chunks)

    def _tree(self, value: Any, chunks: dict[str, Any]) -> Any:
        def each(members: Mapping[str, Any]) -> dict[str, Any]:
            return {name: self._tree(member, chunks) for name, member in members.items()}

        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind in (list, tuple):
            return [kind.__name__, [self._tree(member, chunks) for member in value]]
        if kind is dict:
            return ["dict", each(value)]
        if kind is bytes or isinstance(value, np.generic):
            array = np.frombuffer(value, np.uint8) if kind is bytes else np.asarray(value)
            return ["bytes" if kind is bytes else "scalar", self._tree(array, chunks)]
        if kind is np.ndarray and value.dtype.names:
            (name,) = (name for name, dtype in self._records.items() if dtype == value.dtype)
            return ["records", name, each({field: value[field] for field in value.dtype.names})]
        if kind is np.ndarray and value.dtype.kind in "biufc":
            raw = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            key = hashlib.sha256(raw).hexdigest()[:24]
            chunks[key] = raw.data
            return ["array", value.dtype.str, value.shape, key]
        if kind not in self._names:
            raise TypeError(f"A {kind.__name__} cannot be stored.")
        if (name := self._names[kind]) in self._fields:
            fields = {stored: getattr(value, own) for stored, own in self._fields[name].items()}
        else:
            fields = value._asdict() if hasattr(value, "_fields") else vars(value)
        return ["object", name, each(fields)]

    def _value(self, tree: Any, chunks: dict[str, Any]) -> Any:
        def each(members: dict[str, Any]) -> dict[str, Any]:
            return {name: self._value(member, chunks) for name, member in members.items()}

        match tree:
            case ["list" | "tuple" as name, members]:
                values = [self._value(member, chunks) for member in members]
                return values if name == "list" else tuple(values)
            case ["dict", members]:
                return each(members)
            case ["bytes", array]:
                return self._value(array, chunks).tobytes()
            case ["scalar", array]:
                return self._value(array, chunks)[()]
            case ["array", dtype, shape, key] if np.dtype(dtype).kind in "biufc":
                array = np.frombuffer(chunks[key], dtype).reshape(shape)
                return array.astype(array.dtype.newbyteorder("="))
            case ["records", name, members]:
                columns = each(members)
                records = np.zeros(next(iter(columns.values())).shape, self._records[name])
                for field, column in columns.items():
                    records[field] = column
                return records
            case ["object", name, members] if name in self._classes:
                kind: Any = self._classes[name]
                if fields := self._fields.get(name):
                    return kind(**{fields[stored]: x for stored, x in each(members).items()})
                if issubclass(kind, tuple):
                    return kind(**each(members))
                instance = object.__new__(kind)
                vars(instance).update(each(members))
                return instance
            case list():
                raise DamagedError(f"it holds an unknown kind of value, {tree[:2]}")
        return tree
