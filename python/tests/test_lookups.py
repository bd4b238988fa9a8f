"""The columns that go in, and the results that come out, for both kinds of set."""

import hashlib
import io
import ipaddress
import pickle
import uuid
from decimal import Decimal

import duckdb
import memberd
import numpy
import pandas
import polars
import pyarrow
import pytest

LONG = "a key that is too long to be inside a view"
TEXTS = ["a", None, "b", LONG, "", 'é"\n'] * 2000
EXPECTED = [True, None, False, True, False, True] * 2000


def test_every_kind_of_text_column_gets_the_same_answers(build):
    found = build(["a", LONG, 'é"\n', None, ""])
    arrow = pyarrow.array(TEXTS)
    padded = pyarrow.array(["b"] * 3 + TEXTS + ["a"])
    columns = [
        TEXTS,
        iter(TEXTS),
        [text and text.encode() for text in TEXTS],
        numpy.array(TEXTS, object),
        numpy.ma.array([text or "" for text in TEXTS], mask=[text is None for text in TEXTS]),
        *(pandas.Series(TEXTS, dtype=kind) for kind in [object, "str", "string[python]", "category"]),
        pandas.Index(TEXTS),
        *(polars.Series(TEXTS).cast(kind) for kind in [polars.String, polars.Categorical, polars.Binary]),
        polars.concat([polars.Series(TEXTS[:7]), polars.Series(TEXTS[7:])], rechunk=False),
        polars.DataFrame({"key": TEXTS}),
        *(
            arrow.cast(kind)
            for kind in ["large_string", "string_view", "binary", "large_binary", "binary_view"]
        ),
        arrow.dictionary_encode(),
        arrow.dictionary_encode(null_encoding="encode"),
        padded[3:-1],
        padded.cast("string_view")[3:-1],
        pyarrow.chunked_array([arrow[:1], arrow[:0], arrow[1:5000], arrow[5000:]]),
        duckdb.connect().from_arrow(pyarrow.table({"key": arrow})),
    ]
    for number, column in enumerate(columns):
        assert found.contains_many(column) == EXPECTED, number
    assert [row["member"] for row in found.explain_many(polars.Series(TEXTS))] == EXPECTED
    for nulls in [[None, float("nan"), pandas.NA], pyarrow.nulls(3), polars.Series([None] * 3)]:
        assert found.contains_many(nulls) == [None] * 3
    assert found.contains_many([]) == [] and len(found.explain_many(arrow[:0])) == 0


def test_numbers_are_exact_or_are_refused(build):
    found = build(numpy.array([7, -1, 2**53]), "int")
    for kind in ["int8", "int64", ">i4", "float32", "float64"]:
        assert found.contains_many(numpy.array([7, 0, 8, 0, -1], kind)[::2]) == [True, False, True]
    for column in [
        [numpy.int16(7), None, "8"],
        pandas.Series([7, None, 8]),
        pandas.Series([7, None, 8], dtype="Int64"),
        polars.Series([7, None, 8], dtype=polars.UInt8),
        pyarrow.array([Decimal(7), None, Decimal(8)]),
        polars.Series([7, None, 8], dtype=polars.Int128),
        pandas.DataFrame({"key": [7, None, 8]}, index=[3, 1, 2]),
        numpy.ma.array([7, 7, 8], mask=[0, 1, 0]),
    ]:
        assert found.contains_many(column) == [True, None, False]
    assert found.contains_many(numpy.array([2**64 - 1], "uint64")) == [False]
    assert found.contains_many([2**53, 2.0**53, 7.5, 2**200], invalid="null") == [True, None, None, None]
    assert found.contains_many(numpy.array([2**25], "float32"), invalid="null") == [None]
    assert 7 in found and "007" in found and 8 not in found


def test_bytes_are_a_digest_or_its_text(build):
    digest = hashlib.sha1(b"a").digest()[:-1] + b"\0"
    hashes = build([digest.hex()], "hex")
    for keys in [[digest, bytes(20)], [digest.hex().upper().encode(), b"0" * 40]]:
        for column in [
            keys,
            numpy.array(keys),
            pandas.Series(numpy.array(keys)),
            pyarrow.array(keys, pyarrow.binary(len(keys[0]))),
        ]:
            assert hashes.contains_many(column) == [True, False]
    assert hashes.contains_many([1234, digest.hex().encode() + b"\n"], invalid="null") == [None, None]
    assert build(["a"]).contains_many(numpy.array([b"a", b"long\tone"])) == [True, False]
    one = uuid.UUID(int=1)
    ids = build([one], "uuid")
    assert ids.contains_many([one, one.bytes, str(one).encode(), uuid.UUID(int=2)]) == [
        True,
        True,
        True,
        False,
    ]
    assert ids.contains_many(polars.Series([one])) == ids.contains_many(numpy.array([one.bytes])) == [True]
    assert ids.contains_many(duckdb.sql(f"select '{one}'::uuid")) == [True]
    assert ipaddress.ip_address("192.0.2.1") in build([ipaddress.ip_network("192.0.2.0/24")], "ip")


def test_an_invalid_key_raises_with_its_position_unless_it_may_be_null(build):
    found = build(["a@a.test"], "email")
    for bad, reason in [("nobody", "not an e-mail address"), (b"\xff", "UTF-8"), ("\ud800", "surrogate")]:
        keys = [None, *["A@a.test"] * 9000, bad, "b@a.test", bad]
        for ask in [found.contains_many, found.explain_many]:
            with pytest.raises(
                memberd.InvalidKeyError, match=f"position 9001, the key is .*{reason}"
            ) as raised:
                ask(keys)
            assert pickle.loads(pickle.dumps(raised.value)).position == 9001
        assert found.contains_many(keys, invalid="null")[-4:] == [True, None, False, None]
        assert set(found.explain_many(keys, invalid="null")[-1].values()) == {None}
        with pytest.raises(memberd.InvalidKeyError, match=reason):
            found.contains(bad)
    with pytest.raises(memberd.InvalidKeyError, match="null"):
        found.contains(None)
    with pytest.raises(ValueError, match="null"):
        found.contains_many([], invalid="skip")


def test_what_is_no_column_of_keys_is_refused(build):
    found, two = build(["a"]), {"a": ["a"], "b": ["b"]}
    dates = numpy.array(["2030-01-01"], "datetime64[ns]")
    wrong = [
        "a",
        b"a",
        7,
        [True],
        [["a"]],
        numpy.array([["a"]]),
        dates,
        pandas.Series(dates),
        polars.Series([True]),
    ]
    periods = pandas.Series(pandas.period_range("2030-01", periods=1, freq="M"))
    for keys in [*wrong, periods, io.StringIO("a\n"), polars.DataFrame(two), pandas.DataFrame(two)]:
        with pytest.raises(TypeError):
            found.contains_many(keys)


def test_the_results_go_into_each_library(build):
    found, keys, expected = build(["a"]), ["a", "b", None], [True, False, None]
    answers, why = found.contains_many(keys), found.explain_many(keys)
    assert polars.Series(answers).dtype == polars.Boolean and polars.Series(answers).to_list() == expected
    assert pyarrow.array(answers).to_pylist() == pyarrow.chunked_array(answers).to_pylist() == expected
    assert answers.to_pandas([5, 6, 7]).to_dict() == {5: True, 6: False, 7: None}
    assert pandas.Series(answers).tolist() == numpy.asarray(answers).tolist() == expected
    assert numpy.asarray(answers[:2]).dtype == bool and (~answers).to_list() == [False, True, None]
    frame = pandas.DataFrame({"key": ["a", "b"]}, index=[5, 6])
    assert frame.assign(found=answers[:2])["found"].tolist() == [True, False]
    assert frame[~answers[:2].to_pandas(frame.index)]["key"].tolist() == ["b"]
    with pytest.raises(ValueError, match="null"):
        numpy.asarray(answers, bool)
    with pytest.raises(TypeError):
        bool(answers)
    for table in [answers.to_table(), why]:
        assert duckdb.from_arrow(table).select("member").fetchall() == [(answer,) for answer in expected]
        assert polars.DataFrame(table)["member"].to_list() == expected
        assert pandas.DataFrame.from_arrow(table)["member"].tolist() == expected
    assert pyarrow.table(why).to_pylist() == why.to_list()
