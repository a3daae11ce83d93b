// The twin of operators/competition.py: imperialistic competition and collapse, formulas (15) to (18).
#pragma once

#include "empires.h"

namespace torchmica {

// The empire with the greatest `score(e)` among those for which `counts(e)` holds; the first on a tie.
template <class Test, class Score>
KERNEL Index greatest_empire(const Empires& empires, Test counts, Score score) {
    Index found = 0;
    double greatest = -INFINITE;
    for (Index e = 0; e < empires.count; ++e) {
        if (counts(e) && score(e) > greatest) {
            found = e;
            greatest = score(e);
        }
    }
    return found;
}

// One random colony changes hands; with `weakest`, one of the weakest empire's, as in the original ICA.
template <class Memory>
KERNEL void compete(const Task& task, const Points& countries, const Empires& empires, Draws draws, double sigma,
                    bool weakest, Memory memory) {
    const Cost cost(countries, task.precision.largest);
    double* total = memory.reals(empires.count);
    Index* size = memory.indices(empires.count);
    fill(total, 0, empires.count);
    fill(size, 0, empires.count);
    for (Index i = 0; i < countries.count; ++i) {
        if (!empires.is_colony(i)) continue;
        total[empires.owner[i]] += cost[i];
        ++size[empires.owner[i]];
    }
    for (Index e = 0; e < empires.count; ++e) {  // (15)
        total[e] = cost[empires.imperialist[e]] + sigma * (total[e] / static_cast<double>(at_least(size[e], 1)));
    }
    const Index loser =
        greatest_empire(empires, [&](Index e) { return size[e] > 0; }, [&](Index e) { return total[e]; });
    power(empires, total);
    const Index winner = greatest_empire(  // (18)
        empires, [&](Index e) { return empires.alive[e]; }, [&](Index e) { return total[e] - draws[e]; });

    const auto is_open = [&](Index i) { return empires.is_colony(i) && (!weakest || empires.owner[i] == loser); };
    const Index contested = pick(countries.count, is_open, draws[empires.count]);
    --size[empires.owner[contested]];
    ++size[winner];
    empires.owner[contested] = winner;

    // An empire with no colony collapses, and its imperialist joins the winner.
    for (Index e = 0; e < empires.count; ++e) {
        if (!empires.alive[e] || size[e] > 0) continue;
        empires.alive[e] = false;
        empires.owner[empires.imperialist[e]] = winner;
    }
}

}  // namespace torchmica
