// The twin of search/review.py: which searches end, what enters the archive, and how sure a run is of its best.
#pragma once

#include "../operators/archive.h"
#include "solvers/searches.h"

namespace torchmica {

// What each of a run's `count` searches is doing. `Roles` in search/review.py explains the fields.
struct Roles {
    TORCHMICA_ROLES(DECLARE_FIELD)
    Index count;

    // The roles from search number `i` on.
    KERNEL Roles offset(Index i) const { return {TORCHMICA_ROLES(ADVANCE_FIELD) count}; }

    KERNEL bool has_leader() const {
        bool found = false;
        for (Index i = 0; i < count; ++i) found = found || leading[i];
        return found;
    }
};

// How far apart two values of f may be and still count as one optimum.
KERNEL double same_level(const Precision& precision, double f, double resolution) {
    const double eps = precision.eps, rounding = at_least(resolution, eps * finite_or_zero(absolute(f)));
    // Without a floor, a search on exp(-x) would always gain more than the rounding of f, and never end.
    return at_least(rounding * precision.roundings(SAME_LEVEL), f >= 0 ? eps * eps * eps * eps * eps : 0.0);
}

struct Evidence {
    TORCHMICA_EVIDENCE(DECLARE_FIELD)

    // The evidence of the run that lies `i` places on.
    KERNEL Evidence offset(Index i) const { return {TORCHMICA_EVIDENCE(ADVANCE_FIELD)}; }

    KERNEL void clear() const {
        *level = INFINITE;
        *resolution = 0;
        *claimed = true;
        *tried = *hits = *eras_without_gain = 0;
    }

    // Update for a best point that has gone from `old` to `now`. After a real gain, the earlier hits no longer count.
    KERNEL void after(const Precision& precision, const Grade<>& old, const Grade<>& now) const {
        const bool lower = now.f < *level - same_level(precision, now.f, *resolution);
        if (!(now.feasible() ? lower : now.infeasibility < REAL_APPROACH * old.infeasibility)) return;
        if (now.feasible()) *level = now.f;
        *claimed = false;
        *hits = *eras_without_gain = 0;
    }
};

// The grade with the square of the largest violation as its infeasibility, so that it ranks in the user's units.
KERNEL Grade<> by_violation(const Precision& precision, Grade<> grade) {
    const double square = precision.round(clamp(grade.violation * grade.violation, precision.tiny, precision.largest));
    grade.infeasibility = grade.feasible() || grade.infeasibility == INFINITE ? grade.infeasibility : square;
    return grade;
}

// Each search's point against the run's best, as they were before the review.
struct Comparison {
    Grade<> best;
    double near, least_gain;

    KERNEL double lag(const StepReport& report) const { return report.found.f - (best.feasible() ? best.f : INFINITE); }

    KERNEL bool is_known(const StepReport& report) const {
        return absolute(lag(report)) <= near && report.predicted_decrease <= near && !report.blocked;
    }

    KERNEL bool meets_conflict(const StepReport& report) const {
        return !best.feasible() && report.blocked && report.found.violation <= SAME_CONFLICT * best.violation;
    }

    // A point that gains only by rounding must not replace a polished one, so it gets the worst grade.
    KERNEL Grade<> without_petty_gain(Grade<> grade, bool held_back = false) const {
        if (grade.feasible() && best.feasible() && (grade.f > best.f - least_gain || held_back))
            grade.f = grade.infeasibility = INFINITE;
        return grade;
    }
};

// A search is needless if it nears the known optimum, cannot beat it, or has gone on too long.
KERNEL bool is_needless(const Task& task, Index age, const StepReport& report, bool leading,
                        const Comparison& comparison) {
    const Index oldest = AGE + AGE_PER_VARIABLE * task.n;
    if (leading) return age > LEADER_LONGEVITY * oldest;
    const bool beaten = report.predicted_decrease < HOPELESS * comparison.lag(report) && age > FIRST_JUDGED;
    return comparison.is_known(report) || beaten || age > oldest;
}

// `searches` is the run's first, and there is a report for each.
template <class Memory>
KERNEL void review(const Task& task, const Search& searches, const StepReport* reports, const Roles& roles,
                   const Evidence& evidence, const Points& archive, const Points& countries, Memory memory) {
    const Precision& precision = task.precision;
    const Grade<> best = archive.grade(0);
    const Comparison comparison = {best, same_level(precision, best.f, *evidence.resolution),
                                   precision.roundings(PETTY_GAIN) * *evidence.resolution};
    bool* ended = memory.flags(roles.count);
    auto* offers = memory.template take<Offer>(countries.count + roles.count);
    for (Index i = 0; i < countries.count; ++i) {
        offers[i] = {countries.point(i), comparison.without_petty_gain(by_violation(precision, countries.grade(i)))};
    }
    for (Index i = 0; i < roles.count; ++i) {
        // The leading search's last small gains are not offered, but its final point always is.
        const Grade<> found = by_violation(precision, reports[i].found);
        const bool leading = roles.leading[i], held_back = leading && reports[i].predicted_decrease <= comparison.near;
        ended[i] = reports[i].ended || is_needless(task, searches.age[i], reports[i], leading, comparison);
        offers[countries.count + i] = {reports[i].x,
                                       leading && ended[i] ? found : comparison.without_petty_gain(found, held_back)};
    }
    update_archive(archive, countries.count + roles.count, [&](Index i) { return offers[i]; }, memory);

    // The search that brought the best point leads from now on.
    const Grade<> now = archive.grade(0);
    Index source = -1;
    for (Index i = roles.count - 1; i >= 0 && now.beats(best); --i) {
        const Grade<> found = by_violation(precision, reports[i].found);
        if (found.f == now.f && found.infeasibility == now.infeasibility && (found.feasible() || searches.restoring[i]))
            source = i;
    }
    double resolution = 0;
    bool measured = false;
    for (Index i = 0; i < roles.count; ++i) {
        const StepReport& report = reports[i];
        const bool leading = source < 0 ? roles.leading[i] : i == source, feasible = report.found.feasible();
        const bool over = (i == source ? report.ended : ended[i]) || (searches.restoring[i] && feasible);
        const bool saw_no_number = !is_finite(report.found.f) && is_finite(best.f);
        if (over && roles.independent[i] && !roles.idle[i] && !saw_no_number) {
            ++*evidence.tried;
            const bool is_level = feasible && absolute(comparison.lag(report)) <= comparison.near;
            if (comparison.is_known(report) || is_level || (task.integers == 0 && comparison.meets_conflict(report)))
                ++*evidence.hits;
        }
        if (leading && !searches.restoring[i] && comparison.lag(report) <= comparison.near && feasible &&
            !report.blocked) {
            resolution += report.resolution;
            measured = true;
        }
        roles.idle[i] = roles.idle[i] || over;
        roles.leading[i] = leading && !over;
        roles.blocked[i] = report.blocked;
    }
    evidence.after(precision, best, now);
    if (measured) *evidence.resolution = finite_or_zero(resolution);
    if (source >= 0) *evidence.claimed = !(searches.restoring[source] && reports[source].found.feasible());
}

}  // namespace torchmica
