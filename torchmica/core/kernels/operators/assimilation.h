// The twin of operators/assimilation.py: colonies move towards their imperialist, formulas (8) to (11).
#pragma once

#include "../elementary.h"
#include "empires.h"

namespace torchmica {

// The countries from `first` on, one to a lane, each with the segment to its imperialist and a random plane through it.
class Colonies {
   public:
    // `memory` holds 3 n vectors.
    KERNEL Colonies(const Points& countries, const Empires& empires, const Key& key, Index first, Real* memory)
        : x_(memory),
          imperialist_(memory + countries.n * PITCH),
          noise_(memory + 2 * countries.n * PITCH),
          n_(countries.n) {
        const Draws plane = key.uniform(PLANE);
        empires.leaders_from(first, countries.count, leaders_);
        for (Index j = 0; j < n_; ++j) {
            x_.at(j) = load(countries.axis(j) + first, countries.count - first);
            imperialist_.at(j) = gather(countries.axis(j), leaders_);
            noise_.at(j) = plane.from(j * countries.count + first) - 0.5;
        }
    }

    KERNEL const Index* leaders() const { return leaders_; }
    KERNEL Real x(Index j) const { return x_.at(j); }
    KERNEL Real imperialist(Index j) const { return imperialist_.at(j); }
    KERNEL Real step(Index j) const { return along_ * (imperialist_.at(j) - x_.at(j)) + across_ * noise_.at(j); }

    // Make `step` go so far `along` the segment and so far `across` it, as shares of its length.
    KERNEL void deviate(Real along, Real across, double tiny) {
        Real square{}, overlap{}, noise_square{};
        for (Index j = 0; j < n_; ++j) {
            const Real segment = imperialist_.at(j) - x_.at(j);
            square += segment * segment;
            overlap += noise_.at(j) * segment;
            noise_square += noise_.at(j) * noise_.at(j);
        }
        const Real parallel = overlap / at_least(square, tiny);
        const Real stretch = square_root(square / at_least(noise_square - parallel * overlap, LEAST_NORMAL));
        across_ = n_ == 1 ? Real{} : across * stretch;
        along_ = along - across_ * parallel;
    }

   private:
    Real along_{}, across_{};
    Padded x_, imperialist_, noise_;
    Index n_;
    Index leaders_[LANES]{};
};

// The feasible countries, towards which Case 2 moves. If there is none, the best point stands in.
struct Partners {
    Index* members;  // with room for every country
    Index count;
    bool in_archive;

    KERNEL void find(const Points& countries, const Points& archive) {
        count = 0;
        for (Index i = 0; i < countries.count; ++i) {
            members[count] = i;
            count += countries.infeasibility[i] == 0 ? 1 : 0;
        }
        in_archive = count == 0 && archive.grade(0).feasible();
        if (count == 0) members[count++] = in_archive ? 0 : countries.best();
    }
};

// MICA's three cases.
template <class Memory>
KERNEL void assimilate(const Task& task, const Points& countries, const Empires& empires, const Points& archive,
                       Partners partners, const Key& key, double phi, double tau, const Trials& moved, Memory memory,
                       Share own = {}) {
    const Index count = countries.count;
    const Draws draws = key.uniform(MOVE);
    const Points& others = partners.in_archive ? archive : countries;
    Real* scratch = memory.vectors(3 * task.n);
    for (Index first = own.first; first < count; first += own.step) {
        Colonies colonies(countries, empires, key, first, scratch);
        const auto feasible = load(countries.infeasibility + first, count - first) == 0.0;
        const auto led_feasibly = gather(countries.infeasibility, colonies.leaders()) == 0.0;

        // Case 1, both feasible: a point of the disc whose diameter is the segment, (9) and (10).
        // Case 3, one feasible: from that one towards the other, (11).
        const auto both = feasible && led_feasibly;
        const Real angle = (2.0 * draws.from(first) - 1.0) * (both ? filled(PI) : filled(phi)), along = cosine(angle);
        const Real length = draws.from(count + first) * (both ? along : filled(tau));
        const Real share = feasible ? length : -length;
        colonies.deviate(share * along, share * sine(angle), task.precision.tiny);

        // Case 2, neither feasible: the barycentre with a feasible country. An imperialist stays where it is.
        const Real leader = each_lane([&](Index k) { return static_cast<double>(colonies.leaders()[k] - first - k); });
        const auto neither = !(feasible || led_feasibly) && leader != 0.0;
        Index partner[LANES] = {};
        if (any(neither)) {
            const Real lots = draws.from(2 * count + first);
            for (Index k = 0; k < LANES; ++k) partner[k] = partners.members[index_below(partners.count, lane(lots, k))];
        }
        for (Index j = 0; j < task.n; ++j) {
            Real x = (feasible ? colonies.x(j) : colonies.imperialist(j)) + colonies.step(j);
            if (any(neither)) {
                x = neither ? (colonies.x(j) + colonies.imperialist(j) + gather(others.axis(j), partner)) * (1.0 / 3)
                            : x;
            }
            store(moved.axis(j) + first, task.confine(j, x));
        }
    }
}

// The original ICA's move, formula (8): U(0, beta d) towards the imperialist, up to `gamma` off course.
template <class Memory>
KERNEL void assimilate_originally(const Task& task, const Points& countries, const Empires& empires, const Key& key,
                                  double beta, double gamma, const Trials& moved, Memory memory, Share own = {}) {
    const Draws draws = key.uniform(MOVE);
    Real* scratch = memory.vectors(3 * task.n);
    for (Index first = own.first; first < countries.count; first += own.step) {
        Colonies colonies(countries, empires, key, first, scratch);
        const Real angle = gamma * (2.0 * draws.from(first) - 1.0), share = beta * draws.from(countries.count + first);
        colonies.deviate(share * cosine(angle), share * sine(angle), task.precision.tiny);
        for (Index j = 0; j < task.n; ++j) {
            store(moved.axis(j) + first, task.confine(j, colonies.x(j) + colonies.step(j)));
        }
    }
}

}  // namespace torchmica
