// The twin of operators/archive.py: the points not dominated in (f1, f2), thinned by levels of violation.
#pragma once

#include "../base/points.h"
#include "../elementary.h"

namespace torchmica {

// Points that are offered to an archive, with the grades that it is to rank them by.
struct Offer {
    Column x;
    Grade<> grade;
};

// Merge `offer(0)` to `offer(count - 1)` into the archive. Each slot keeps the lowest f within its level of violation.
template <class Offers, class Memory>
KERNEL void update_archive(const Points& archive, Index count, Offers offer, Memory memory) {
    const auto candidate = [&](Index i) {
        return i < SLOTS ? Offer{archive.point(i), archive.grade(i)} : offer(i - SLOTS);
    };
    const auto is_lower = [](const Grade<>& a, const Grade<>& b) {
        return a.f < b.f || (a.f == b.f && a.infeasibility < b.infeasibility);
    };
    // The ends of the front. What lies beyond them is dominated.
    Grade<> best = archive.grade(0), lowest = archive.grade(SLOTS - 1);
    for (Index i = 0; i < count; ++i) {
        const Grade<> grade = offer(i).grade;
        if (grade.beats(best)) best = grade;
        if (is_lower(grade, lowest)) lowest = grade;
    }
    double levels[SLOTS];
    Index chosen[SLOTS];
    Grade<> held[SLOTS];
    for (Index slot = 0; slot < SLOTS; ++slot) {
        const double share = whole_power(static_cast<double>(slot) / (SLOTS - 1), CROWDING);
        levels[slot] = slot + 1 < SLOTS
                           ? best.infeasibility + number_or_zero(lowest.infeasibility - best.infeasibility) * share
                           : lowest.infeasibility;
        chosen[slot] = 0;
        held[slot] = {INFINITE, INFINITE, INFINITE};
    }
    for (Index i = 0; i < SLOTS + count; ++i) {
        const Grade<> grade = candidate(i).grade;
        const bool repeats = i > 0 && i < SLOTS && grade.f == archive.f[i - 1];
        if (grade.f > best.f || grade.infeasibility > lowest.infeasibility || repeats) continue;
        // Bisect for the first slot whose level admits the point. Later slots hold lower points, so a loss ends it.
        Index slot = 0;
        for (Index half = SLOTS / 2; half > 0; half /= 2)
            slot += grade.infeasibility > levels[slot + half - 1] ? half : 0;
        for (; slot < SLOTS && is_lower(grade, held[slot]); ++slot) {
            held[slot] = grade;
            chosen[slot] = i;
        }
    }

    bool changes = false;
    for (Index slot = 0; slot < SLOTS; ++slot)
        changes = changes || held[slot].f != archive.f[slot] || held[slot].infeasibility != archive.infeasibility[slot];
    if (!changes) return;
    double* row = memory.reals(SLOTS);
    for (Index j = 0; j < archive.n; ++j) {
        for (Index slot = 0; slot < SLOTS; ++slot) row[slot] = candidate(chosen[slot]).x[j];
        copy(archive.axis(j), row, SLOTS);
    }
    for (Index slot = 0; slot < SLOTS; ++slot) {
        archive.f[slot] = held[slot].f;
        archive.infeasibility[slot] = held[slot].infeasibility;
        archive.violation[slot] = held[slot].violation;
    }
}

template <class Memory>
KERNEL void update_archive(const Points& archive, const Points& points, Memory memory) {
    // Most points are no better than the archive's best in either objective, and are ruled out a vector at a time.
    Index *hopeful = memory.indices(points.count), count = 0;
    for (Index first = 0; first < points.count; first += LANES) {
        const Grade<Real> grades = points.grades_from(first);
        if (!any(grades.f < archive.f[0] || grades.infeasibility < archive.infeasibility[0])) continue;
        for (Index i = first; i < at_most(first + LANES, points.count); ++i) {
            hopeful[count] = i;
            count += points.f[i] < archive.f[0] || points.infeasibility[i] < archive.infeasibility[0] ? 1 : 0;
        }
    }
    update_archive(
        archive, count, [&](Index k) { return Offer{points.point(hopeful[k]), points.grade(hopeful[k])}; }, memory);
}

// An archive that any finite point will replace.
KERNEL void clear_archive(const Points& archive, Column x) {
    for (Index slot = 0; slot < SLOTS; ++slot) archive.put(slot, x, {INFINITE, INFINITE, INFINITE});
}

}  // namespace torchmica
