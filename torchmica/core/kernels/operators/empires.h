// The twin of operators/empires.py: the creation of initial empires, formulas (5) to (7).
#pragma once

#include "../model/task.h"

namespace torchmica {

struct Empires {
    Index* owner;        // [countries]
    Index* imperialist;  // [count]
    bool* alive;         // [count]
    Index count;

    KERNEL Index leader(Index country) const { return imperialist[owner[country]]; }
    KERNEL bool is_colony(Index country) const { return leader(country) != country; }

    // The imperialists of the countries from `first` on, one to a lane.
    KERNEL void leaders_from(Index first, Index countries, Index* leaders) const {
        for (Index k = 0; k < LANES; ++k) leaders[k] = leader(at_most(first + k, countries - 1));
    }
};

// Formulas (6) and (16): turn each empire's cost into its share, in proportion to (greatest cost - own cost).
KERNEL void power(const Empires& empires, double* cost) {
    double greatest = -INFINITE, sum = 0, living = 0;
    for (Index e = 0; e < empires.count; ++e) greatest = empires.alive[e] ? at_least(greatest, cost[e]) : greatest;
    for (Index e = 0; e < empires.count; ++e) {
        cost[e] = empires.alive[e] ? greatest - cost[e] : 0.0;
        sum += cost[e];
        living += empires.alive[e] ? 1 : 0;
    }
    for (Index e = 0; e < empires.count; ++e) cost[e] = sum > 0 ? cost[e] / sum : (empires.alive[e] ? 1 / living : 0);
}

// The best countries lead, and share out the others by power.
template <class Memory>
OUTLINED void form_empires(const Task& task, const Points& countries, const Empires& empires, Draws draws,
                           Memory memory) {
    const Index colonies = countries.count - empires.count;
    Index *order = memory.indices(countries.count), *place = memory.indices(colonies);
    double *ends = memory.reals(empires.count), *lots = memory.reals(colonies), running = 0;
    const Cost cost(countries, task.precision.largest);
    countries.order(order);
    for (Index e = 0; e < empires.count; ++e) {
        empires.imperialist[e] = order[e];
        empires.owner[order[e]] = e;
        empires.alive[e] = true;
        ends[e] = cost[order[e]];
    }
    power(empires, ends);
    // Formula (7). Rounding the running total makes the counts add up.
    for (Index e = 0; e < empires.count; ++e) ends[e] = nearest((running += ends[e]) * static_cast<double>(colonies));
    for (Index i = 0; i < colonies; ++i) lots[i] = draws[empires.count + i];
    argsort(place, colonies, [&](Index a, Index b) { return lots[a] < lots[b]; });
    for (Index i = 0; i < colonies; ++i) {
        Index owner = 0;
        while (owner + 1 < empires.count && static_cast<double>(place[i]) >= ends[owner]) ++owner;
        empires.owner[order[empires.count + i]] = owner;
    }
}

}  // namespace torchmica
