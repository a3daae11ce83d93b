// The twins of `CountingTask.evaluate` and `Key.uniform`, for a method whose steps run in Python.
#pragma once

#include "../runtime/workers.h"
#include "recording.h"
#include "state.h"

namespace torchmica::stepped {

// Confine and grade the "points", and offer them to the "archive". Any "values" [runs, rows, count] are filled in too.
inline void evaluate(const Arguments& given, Cancellation& cancellation) {
    const Recording& recording = *given.address<const Recording*>("recording");
    const Index runs = given.length<Index>("rows"), count = given.count("count", 1), each = recording.param_count();
    const Task first = read_task(given, runs);
    if (!recording.fits(first)) Arguments::refuse("recording", "is of another problem");
    const Points all = read_points(given, "points", runs, count, first.n);
    const Points archives = read_points(given, "archive", runs, SLOTS, first.n);
    const double* params = given.array("params", {runs, each});
    double* values = given.has("values") ? given.array("values", {runs, first.rows(), count}) : nullptr;
    const bool is_new = given.flag("is_new");
    share_out(runs, given.count("threads", 1), cancellation, [&](Index run, Memory memory) {
        const Task task = of_run(first, run);
        const Points points = of_run(all, run), archive = of_run(archives, run);
        const Trials trials = make_trials(memory, count, task.n, task.rows());
        for (Index j = 0; j < task.n; ++j) {
            for (Index i = 0; i < count; i += LANES)
                store(trials.axis(j) + i, task.confine(j, load(points.axis(j) + i, count - i)), count - i);
        }
        recording.values(trials, count, [&](Index) { return params + run * each; }, memory);
        adopt(task, points, trials);
        if (is_new) clear_archive(archive, points.point(0));
        update_archive(archive, points, memory);
        for (Index row = 0; values != nullptr && row < task.rows(); ++row)
            copy(values + (run * task.rows() + row) * count, trials.values + row * trials.stride, count);
    });
}

// Fill "draws" [runs, count] from the keys' "stream" [runs, 2].
inline void uniform(const Arguments& given) {
    const Index runs = given.length<Index>("stream") / 2, count = given.count("count");
    auto* streams = given.array<Index>("stream", {runs, 2});
    double* found = given.array("draws", {runs, count});
    const auto use = static_cast<std::uint32_t>(*given.counters("use", {1}));
    const bool single = given.flag("single");
    for (Index run = 0; run < runs; ++run, found += count) {
        const Draws draws = Key{nullptr, streams + 2 * run, single}.uniform(use);
        for (Index i = 0; i < count; i += LANES) store(found + i, draws.from(i), count - i);
    }
}

}  // namespace torchmica::stepped
