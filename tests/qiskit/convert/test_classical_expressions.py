"""Conditions on `Simulator`, against plain Python on the bits that each shot measured."""

import operator
from typing import Any, NamedTuple

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CASE_DEFAULT, IfElseOp
from qiskit.circuit.classical import expr, types
from qiskit.providers.fake_provider import GenericBackendV2

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Simulator

pytest.importorskip("qiskit_aer")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
QISKIT_2 = hasattr(expr, "add")
needs_qiskit_2 = pytest.mark.skipif(not QISKIT_2, reason="Qiskit 1.4 lacks these expressions")
BACKEND = GenericBackendV2(2, control_flow=True, seed=1)
SIMULATOR = Simulator(BACKEND, ControlNoise(), readout_error=False, seed_simulator=1)
A, B = ClassicalRegister(3, "a"), ClassicalRegister(2, "b")
RELATIONS = {
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
}
BITWISE = {"bit_and": operator.and_, "bit_or": operator.or_, "bit_xor": operator.xor}
ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul} if QISKIT_2 else {}
WIDTHS = st.sampled_from([1, 2, 3, 5, 70])
# Every value of the registers a and b.
ROWS = [(a, b) for b in range(4) for a in range(8)]


class Term(NamedTuple):
    """An expression, and its value in each of ROWS."""

    node: Any
    values: list[int]


def combined(node, function, *terms):
    rows = zip(*(term.values for term in terms), strict=True)
    return Term(node, [int(function(*row)) for row in rows])


REGISTERS = [Term(expr.lift(r), [row[i] for row in ROWS]) for i, r in enumerate((A, B))]


@st.composite
def integers(draw, width, depth):
    kinds = ["bit_not", "shift_left", "shift_right", "cast", "flag", *BITWISE, *ARITHMETIC]
    kinds += ["div"] * QISKIT_2
    kind = draw(st.sampled_from(kinds if depth else ["register", "register", "constant"]))
    size, uint = 2**width, types.Uint(width)
    if kind == "constant":
        value = draw(st.integers(0, size - 1))
        return Term(expr.lift(value, uint), [value] * len(ROWS))
    below = draw(st.integers(0, max(depth - 1, 0)))
    if kind in ("register", "cast", "flag"):
        sources = {"register": st.sampled_from(REGISTERS), "flag": booleans(below)}
        inner = draw(sources.get(kind, integers(draw(WIDTHS), below)))
        node = inner.node if inner.node.type == uint else expr.cast(inner.node, uint)
        return combined(node, lambda x: x % size, inner)
    left = draw(integers(width, depth - 1))
    if kind == "bit_not":
        return combined(expr.bit_not(left.node), lambda x: size - 1 - x, left)
    right = draw(integers(draw(st.sampled_from([1, 2, 7])) if "shift" in kind else width, below))
    if kind == "div":
        right = combined(expr.bit_or(right.node, 1), lambda x: x | 1, right)
    others = {"shift_left": operator.lshift, "shift_right": operator.rshift}
    function = (BITWISE | ARITHMETIC | others | {"div": operator.floordiv})[kind]
    node = getattr(expr, kind)(left.node, right.node)
    return combined(node, lambda x, y: function(x, y) % size, left, right)


@st.composite
def booleans(draw, depth):
    if not depth:
        which = draw(st.integers(0, 4))
        return Term(expr.lift([*A, *B][which]), [(a + 8 * b) >> which & 1 for a, b in ROWS])
    kinds = [*RELATIONS, "index", "cast", "logic_not", "logic_and", "logic_or", "bit_xor"]
    kind, width = draw(st.sampled_from(kinds)), draw(WIDTHS)
    number = integers(width, depth - 1)
    either = st.one_of(number, booleans(depth - 1))
    if kind in ("cast", "logic_not"):
        inner = draw(either)
        if kind == "cast":
            return combined(expr.cast(inner.node, types.Bool()), lambda x: x != 0, inner)
        return combined(expr.logic_not(inner.node), lambda x: x == 0, inner)
    if kind == "index":
        left, digits = draw(number), width.bit_length() - 1
        right = draw(integers(digits, depth - 1)) if digits else Term(0, [0] * len(ROWS))
        return combined(expr.index(left.node, right.node), lambda x, i: x // 2**i % 2, left, right)
    function, *operands = {
        "logic_and": (lambda x, y: x != 0 and y != 0, either, either),
        "logic_or": (lambda x, y: x != 0 or y != 0, either, either),
        "bit_xor": (operator.ne, booleans(depth - 1), booleans(depth - 1)),
    }.get(kind) or (RELATIONS[kind], number, integers(draw(WIDTHS), depth - 1))
    left, right = map(draw, operands)
    return combined(getattr(expr, kind)(left.node, right.node), function, left, right)


def tossed(*registers, results=1):
    """A circuit that fills these registers with random bits, and its register for results."""
    taken = ClassicalRegister(results, "taken")
    circuit = QuantumCircuit(QuantumRegister(2), *registers, taken)
    for clbit in circuit.clbits[:-results]:
        circuit.sx(0)
        circuit.measure(0, clbit)
    circuit.x(1)
    return circuit, taken


def shots(circuit, count=200, **options):
    """Each distinct outcome, as the values of the registers."""
    counts = SIMULATOR.run(circuit, shots=count, **options).result().get_counts()
    return [[int(bits, 2) for bits in reversed(outcome.split())] for outcome in counts]


def check(condition, function, *registers, count=200):
    circuit, taken = tossed(*registers)
    with circuit.if_test(condition):
        circuit.measure(1, taken[0])
    for *values, found in shots(circuit, count):
        assert found == function(*values), values


GENERATED = settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.slow
@GENERATED
@given(st.lists(st.integers(1, 4).flatmap(booleans), min_size=6, max_size=6))
def test_generated_conditions_take_the_right_branch(terms):
    circuit, taken = tossed(A, B, results=2 * len(terms))
    for index, term in enumerate(terms):
        with circuit.if_test(term.node) as otherwise:
            circuit.measure(1, taken[2 * index])
        with otherwise:
            circuit.measure(1, taken[2 * index + 1])
    found = shots(circuit)
    assert len(found) == len(ROWS)
    for a, b, bits in found:
        assert bits == sum((2 - term.values[a + 8 * b]) * 4**i for i, term in enumerate(terms))


@pytest.mark.slow
@GENERATED
@given(st.one_of(WIDTHS.flatmap(lambda width: integers(width, 3)), booleans(2)), st.data())
def test_generated_switches_take_the_right_case(term, data):
    labels = data.draw(st.permutations(sorted(set(term.values))))[: data.draw(st.integers(1, 7))]
    cases = [labels[:2], *([label] for label in labels[2:])]
    cases += [[CASE_DEFAULT]] * data.draw(st.booleans())
    circuit, taken = tossed(A, B, results=len(cases))
    with circuit.switch(term.node) as case:
        for clbit, own in zip(taken, cases, strict=True):
            with case(*own):
                circuit.measure(1, clbit)
    found = shots(circuit)
    assert len(found) == len(ROWS)
    for a, b, bits in found:
        fitting = (
            i for i, own in enumerate(cases) if {term.values[a + 8 * b], CASE_DEFAULT} & {*own}
        )
        assert bits == next((2**index for index in fitting), 0)


@pytest.mark.parametrize("method", ["statevector", "density_matrix", "matrix_product_state"])
def test_a_register_of_two_is_true(method):
    circuit = QuantumCircuit(2, 3)
    circuit.x(0)
    circuit.measure(0, 1)
    with circuit.if_test(expr.logic_not(circuit.cregs[0])):
        circuit.x(1)
    circuit.measure(1, 0)
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(1e-6))
    run = Simulator(BACKEND, noise, readout_error=False).run(circuit, shots=5, method=method)
    assert run.result().get_counts() == {"010": 5}


@pytest.mark.parametrize(("value", "bits"), [(0, 0b10), (1, 0)])
def test_the_only_measurement_may_be_in_a_branch(value, bits):
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    with circuit.if_test((0, value)):
        circuit.measure(0, 1)
    assert shots(circuit, 5) == [[bits]]


def test_a_value_that_a_register_cannot_hold_never_matches():
    check((B, 5), lambda b: False, B)


@pytest.mark.slow
def test_wide_registers_are_compared_indexed_and_reduced():
    left, right = ClassicalRegister(70, "left"), ClassicalRegister(70, "right")
    parity = expr.lift(False)
    for clbit in left:
        parity = expr.bit_xor(parity, clbit)
    check(parity, lambda x: x.bit_count() % 2, left, count=20)
    check(expr.less(left, right), operator.lt, left, right, count=20)
    check((widest := ClassicalRegister(600, "widest"), 0), lambda x: x == 0, widest, count=2)
    place = ClassicalRegister(6, "place")
    check(expr.index(left, place), lambda x, i: x >> i & 1, left, place, count=20)


def test_an_undefined_condition_is_refused_only_if_a_shot_meets_it():
    with pytest.raises(ValueError, match="no value.*index past the end"):
        check(expr.index(A, B), None, A, B)
    guarded = expr.logic_and(expr.less(B, 3), expr.index(A, B))
    check(guarded, lambda a, b: a >> b & 1, A, B)


def test_a_block_may_have_bits_of_its_own():
    circuit, taken = tossed(B)
    body = QuantumCircuit(1, 2)
    with body.if_test((0, 0)):
        body.measure(0, 1)
    circuit.append(IfElseOp((B[0], 1), body), [1], [B[1], taken[0]])
    assert sorted(shots(circuit)) == [[0, 0], [1, 1], [2, 0], [3, 0]]


def test_a_variable_without_a_value_is_refused():
    circuit, taken = tossed(B)
    with circuit.if_test(circuit.add_input("given", types.Bool())):
        circuit.measure(1, taken[0])
    with pytest.raises(ValueError, match="classical variable 'given'"):
        shots(circuit)


@needs_qiskit_2
def test_floats_and_durations():
    from qiskit.circuit import Duration

    scaled = expr.div(expr.negate(expr.cast(A, types.Float())), -2.0)
    whole = expr.cast(expr.add(scaled, 0.25), types.Uint(2))
    check(expr.equal(whole, B), lambda a, b: a // 2 == b, A, B)
    check(expr.cast(expr.sub(scaled, 1.5), types.Bool()), lambda a: a != 3, A)
    check(expr.equal(expr.mul(Duration.us(0.1), A), Duration.ns(300)), lambda a: a == 3, A)
    with pytest.raises(ValueError, match="divides by zero"):
        check(expr.equal(expr.div(A, B), 1), None, A, B)


@needs_qiskit_2
@pytest.mark.slow
def test_a_product_of_wide_registers_is_refused():
    left, right = ClassicalRegister(12, "left"), ClassicalRegister(12, "right")
    with pytest.raises(ValueError, match="too intricate"):
        check(expr.equal(expr.mul(left, right), 1), None, left, right)


@pytest.mark.skipif(not hasattr(expr, "negate"), reason="Loops over a Var are recent")
def test_a_loop_variable_indexes_a_register():
    circuit, taken = tossed(A)
    circuit.x(1)
    place = expr.Var.new("place", types.Uint(2))
    with circuit.for_loop(range(3), place), circuit.if_test(expr.index(A, place)):
        circuit.x(1)
    circuit.measure(1, taken[0])
    assert sorted(shots(circuit)) == [[a, a.bit_count() % 2] for a in range(8)]
