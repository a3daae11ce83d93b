// The twin of search/stopping.py: the default method's own rule for stopping a run.
#pragma once

#include "review.h"

namespace torchmica {

KERNEL bool has_converged(const Points& archive, const Roles& roles, const Evidence& evidence, Index widest) {
    const Index tried = *evidence.tried, hits = *evidence.hits, eras = *evidence.eras_without_gain;
    const auto share_of_widest = [&](double share) { return static_cast<Index>(share * static_cast<double>(widest)); };
    const bool unanimous = tried >= share_of_widest(UNANIMOUS_TRIES) &&
                           static_cast<double>(hits) >= UNANIMOUS_SHARE * static_cast<double>(tried);
    const bool confirmed =
        tried >= CONFIRMED_TRIES * widest && hits >= at_least(share_of_widest(CONFIRMED_HITS), LEAST_HITS);
    const bool hopeless = eras >= 1 && tried >= HOPELESS_TRIES * widest;
    const bool conflicts = hits >= share_of_widest(UNANIMOUS_TRIES) &&
                           static_cast<double>(hits) >= CONFLICT_SHARE * static_cast<double>(tried);
    const bool polished = *evidence.claimed && !roles.has_leader();
    return ((archive.grade(0).feasible() ? unanimous || confirmed : conflicts || hopeless) && polished) ||
           eras >= ERAS_WITHOUT_GAIN;
}

}  // namespace torchmica
