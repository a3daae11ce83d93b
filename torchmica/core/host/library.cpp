// The core's entry points. It links neither Python nor torch; core/library.py calls it through ctypes.
#include <cstdio>

#include "../newton/optimum.h"
#include "cycles.h"
#include "lone_searches.h"
#include "stepped.h"

namespace torchmica {
namespace {

void compile(const Arguments& given) {
    auto** handle = given.array<const Recording*>("handle", {1});
    bool* is_sparse = given.array<bool>("is_sparse", {1});
    *handle = new Recording(given);  // until Python calls `release`
    *is_sparse = (*handle)->is_sparse();
}

void release(const Arguments& given) { delete given.address<const Recording*>("recording"); }

// The "values" [points, rows] at "x" [points, n], and the "jacobians" [points, rows, n] if those are given.
void evaluate(const Arguments& given) {
    const Recording& recording = *given.address<const Recording*>("recording");
    const Index n = recording.n(), rows = recording.rows(), count = given.length<double>("x") / n;
    const double *x = given.array("x", {count, n}), *params = given.array("params", {count, recording.param_count()});
    double* values = given.array("values", {count, rows});
    double* jacobians = given.has("jacobians") ? given.array("jacobians", {count, rows, n}) : nullptr;
    if (given.has("jacobians") && !recording.has_jacobian()) Arguments::refuse("recording", "has no derivatives");
    Arena arena;
    for (Index first = 0; first < count; first += VECTORS_AT_ONCE * LANES) {
        Memory memory(arena);
        const Index size = std::min(VECTORS_AT_ONCE * LANES, count - first);
        const Trials trials = make_trials(memory, size, n, rows);
        const auto params_of = [&](Index i) { return params + (first + i) * recording.param_count(); };
        for (Index i = 0; i < size; ++i) trials.put(i, x + (first + i) * n, n);
        if (jacobians == nullptr) {
            recording.values(trials, size, params_of, memory);
        } else {
            recording.linearise(trials, size, params_of, jacobians + first * rows * n, memory);
        }
        for (Index k = 0; k < size * rows; ++k) values[first * rows + k] = trials.values_at(k / rows)[k % rows];
    }
}

// The "gradients" [rows, n] at "x" [n], and the "hessian" [n, n] of the rows times their "weights".
void second_derivatives(const Arguments& given) {
    const Recording& recording = *given.address<const Recording*>("recording");
    const Index n = recording.n(), rows = recording.rows();
    recording.second_derivatives(given.array("x", {n}), given.array("params", {recording.param_count()}),
                                 given.array("weights", {rows}), given.array("gradients", {rows, n}),
                                 given.array("hessian", {n, n}));
}

// The "multipliers", "active" sides, KKT "residual" and "gradient" of f, for each instance at "x". Given an "adjoint",
// it solves the KKT system for that instead.
void sparse_kkt(const Arguments& given) {
    const Recording& recording = *given.address<const Recording*>("recording");
    const Index count = given.length<double>("x") / recording.n();
    const Task first = read_task(given, count);
    const Index n = first.n, m = first.m(), sides = m + 2 * n, each = recording.param_count();
    if (!recording.fits(first)) Arguments::refuse("recording", "is of another problem");
    const double *x = given.array("x", {count, n}), *params = given.array("params", {count, each});
    const bool by_tangents = recording.has_working_sets() && !given.has("adjoint");
    const newton::Order order = given.has("adjoint") ? newton::Order::SECOND : newton::Order::FIRST;
    const newton::Structure* structure = by_tangents ? nullptr : recording.plain_structure(order);
    if (structure == nullptr && given.has("adjoint")) {  // an answer with so dense a Hessian has no derivatives
        std::fill_n(given.array<bool>("is_regular", {count}), count, false);
        return;
    }
    if (structure == nullptr && !by_tangents) throw std::length_error("its Jacobian is too dense for the multipliers");
    std::optional<newton::Structure> tangents;
    for (Index k = 0; k < count; ++k) {
        const Task task = of_run(first, k);
        if (by_tangents) structure = &tangents.emplace(recording.tangents(x + k * n, params + k * each));
        newton::Optimum optimum(*structure, task, x + k * n, params + k * each);
        if (given.has("adjoint")) {
            given.array<bool>("is_regular", {count})[k] =
                optimum.differentiate(given.array("adjoint", {count, n + m}) + k * (n + m));
        } else {
            given.array("residual", {count})[k] = optimum.report(
                given.array("multipliers", {count, sides}) + k * sides,
                given.array<bool>("active", {count, sides}) + k * sides, given.array("gradient", {count, n}) + k * n);
        }
    }
}

// One programme, with the fields of search/solvers/qp.py.
void solve_qp(const Arguments& given) {
    const Index n = given.length<double>("gradient"), m = given.length<double>("values");
    Arena arena;
    Memory memory(arena);
    QuadraticProgramme programme = make_programme(n, m, memory);
    const auto read = [&](Padded to, const char* name, Index count, Index size) {
        const double* from = given.array(name, {count, size});
        for (Index i = 0; i < count; ++i) to.row(i, size).set(size, [&](Index j) { return from[i * size + j]; });
    };
    read(programme.hessian, "hessian", n, n);
    read(programme.gradient, "gradient", 1, n);
    read(programme.rows, "rows", m, n);
    read(programme.values, "values", 1, m);
    read(programme.lower, "lower", 1, n);
    read(programme.upper, "upper", 1, n);
    programme.penalty = given.number("penalty");
    ActiveSet solver(n, m, memory);
    solver.solve(programme, NeverHalt());
    for (Index j = 0; j < n; ++j) given.array("step", {n})[j] = solver.step()[j];
    solver.multipliers(given.array("multipliers", {m}));
}

// Answers with a program's size in bytes and its number of slots. Copies it to "steps" if that is given.
std::string program(const Arguments& given) {
    const Program found = given.address<const Recording*>("recording")->program(given.flag("with_slopes"));
    const auto count = static_cast<Index>(found.steps.size());
    if (given.has("steps")) copy(given.array<Instruction>("steps", {count}), found.steps.data(), count);
    return std::to_string(count * Index{sizeof(Instruction)}) + " " + std::to_string(found.slots);
}

// Writes the first argument of a GPU's kernel to "job". Answers with the kernel's name, its threads in a block, and
// the numbers of scratch memory that a block needs.
std::string prepare_job(const Arguments& given) {
    const cuda::Job job = Cycles(given).job();
    if (given.length<cuda::Job>("job") < 1) Arguments::refuse("job", "has the wrong size");
    *given.address<cuda::Job*>("job") = job;
    const std::string kernel = job.runs.first.roles.count > 0 ? "advance_mica_sqp " : "advance_imperial ";
    return kernel + std::to_string(cuda::THREADS) + " " + std::to_string(job.scratch.total());
}

void call(std::string_view entry, const Arguments& given, std::string& message) {
    Cancellation cancellation(given.has("poll") ? given.address<Cancellation::Poll>("poll") : nullptr);
    const CancellationScope scope(cancellation);
    if (entry == "advance") {
        Cycles(given).run(cancellation);
    } else if (entry == "evaluate_points") {
        stepped::evaluate(given, cancellation);
    } else if (entry == "uniform") {
        stepped::uniform(given);
    } else if (entry == "advance_searches") {
        LoneSearches(given).advance();
    } else if (entry == "dive") {
        LoneSearches(given).dive();
    } else if (entry == "compile") {
        compile(given);
    } else if (entry == "release") {
        release(given);
    } else if (entry == "evaluate") {
        evaluate(given);
    } else if (entry == "second_derivatives") {
        second_derivatives(given);
    } else if (entry == "sparse_kkt") {
        sparse_kkt(given);
    } else if (entry == "solve_qp") {
        solve_qp(given);
    } else if (entry == "program") {
        message = program(given);
    } else if (entry == "prepare_job") {
        message = prepare_job(given);
    } else {
        Arguments::refuse(entry, "is no entry point");
    }
}

}  // namespace
}  // namespace torchmica

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

// Returns a `Failure`, and writes its cause or the entry's answer to `message`.
extern "C" EXPORTED int torchmica_call(const char* entry, const char* names, const torchmica::Argument* table,
                                       char* message) {
    using torchmica::Failure;
    const auto report = [&](Failure failure, const char* text) {
        static_cast<void>(std::snprintf(message, torchmica::MESSAGE_BYTES, "%s", text));
        return static_cast<int>(failure);
    };
    try {
        std::string answer;
        torchmica::call(entry, torchmica::Arguments(names, table), answer);
        return report(Failure::NONE, answer.c_str());
    } catch (const torchmica::CallbackFailed&) {
        return report(Failure::CALLBACK, "");
    } catch (const std::length_error& error) {
        return report(Failure::TOO_LONG, error.what());
    } catch (const std::bad_alloc&) {
        return report(Failure::NO_MEMORY, "it ran out of memory");
    } catch (const std::exception& error) {
        return report(Failure::REFUSED, error.what());
    }
}
