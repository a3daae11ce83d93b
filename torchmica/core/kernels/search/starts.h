// The twin of search/starts.py: where the default method starts its countries and its searches.
#pragma once

#include "../operators/empires.h"

namespace torchmica {

// Point number `i` of `count`, and the `reach` [n] of the region that it was drawn from.
OUTLINED void scatter(const Task& task, const Key& key, Index i, Index count, Column x, double* reach) {
    const Draws draws = key.uniform(SCATTER);
    const double kind = draws[i], depth = draws[2 * count + i];
    const double zoom = kind > UNZOOMED ? std::pow(10.0, -ZOOM_DECADES * depth * depth) : 1.0;
    double loose = 0;
    for (Index j = 0; j < task.n; ++j) {
        const double width = task.precision.round(task.high[j] - task.low[j]), anchor = task.anchor(j);
        const bool open = !is_finite(width) || (width > VERY_WIDE && kind < OPEN_SHARE);
        if (open && loose == 0) loose = std::pow(10.0, OPEN_DECADES * draws[count + i] + NEAREST_DECADE);
        reach[j] = (open ? task.open_span(j, loose, kind < PLAIN_SHARE ? 1.0 : task.units[j]) : width) * zoom;
        if (task.is_integer[j]) reach[j] = at_least(reach[j], 1.0);
        const Interval within = {at_least(task.low[j], anchor - reach[j]), at_most(task.high[j], anchor + reach[j])};
        x[j] = task.sample(j, draws[(3 + j) * count + i], within);
        const bool spans_decades = task.low[j] > 0 && task.high[j] > MANY_DECADES * task.low[j] && is_finite(width);
        if (spans_decades && !task.is_integer[j] && draws[count + i] < BY_DECADES) {
            reach[j] = x[j] =
                task.confine(j, task.low[j] * std::pow(task.high[j] / task.low[j], draws[(3 + j) * count + i]));
        }
    }
}

struct StartKind {
    bool independent;  // it is a random point
    bool seen;         // it has been searched from, so its integers must change
};

// Move `x` [n], the last point of search number `i`, to its next start. `random` [n] is its point from `scatter`.
KERNEL StartKind choose_start(const Task& task, const Key& key, const Points& countries, const Empires& empires,
                              Column best, const double* random, Index i, double* x) {
    const Draws draws = key.uniform(LAUNCH);
    const Index first = i * (task.n + 2);
    const double kind = draws[first], share = draws[first + 1];
    const bool integers = task.integers > 0;
    if (kind < (integers ? INTEGER_RANDOM : RANDOM)) {
        copy(x, random, task.n);
        return {true, false};
    }
    if (kind >= (integers ? INTEGER_OWN : HOP)) {
        const Index empire = pick(empires.count, [&](Index e) { return empires.alive[e]; }, share);
        for (Index j = 0; j < task.n; ++j) x[j] = countries.axis(j)[empires.imperialist[empire]];
        return {false, false};
    }
    if (integers) {
        for (Index j = 0; j < task.n; ++j) x[j] = kind < INTEGER_BEST ? best[j] : x[j];
        return {false, true};
    }
    double least = 1;
    for (Index j = 0; j < task.n; ++j) least = at_most(least, draws[first + 2 + j]);
    for (Index j = 0; j < task.n; ++j) {
        const double lot = draws[first + 2 + j];
        x[j] = lot < MOST_REDRAWN * share || lot == least ? random[j] : best[j];
    }
    return {false, false};
}

}  // namespace torchmica
