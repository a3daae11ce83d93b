// Sharing blocks of runs among threads.
#pragma once

#include <future>
#include <system_error>
#include <vector>

#include "cancellation.h"
#include "memory.h"

namespace torchmica {

// Call `work(block, memory)` for each block below `blocks`. Threads take the next block as they come free, so one slow
// thread delays the others little.
template <class Work>
void share_out(Index blocks, Index threads, Cancellation& cancellation, Work work) {
    std::atomic<Index> next{0};
    const auto worker = [&] {
        const CancellationScope scope(cancellation);
        Arena arena;
        try {
            for (Index block = next++; block < blocks; block = next++) work(block, Memory(arena));
        } catch (...) {
            cancellation.stop();
            throw;
        }
    };
    std::vector<std::future<void>> helpers;
    helpers.reserve(std::min(threads, blocks));
    try {
        while (static_cast<Index>(helpers.size()) + 1 < std::min(threads, blocks)) {
            helpers.push_back(std::async(std::launch::async, worker));
        }
    } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch): the threads that did start do all the work
    }
    worker();
    for (std::future<void>& helper : helpers) {
        while (helper.wait_for(POLL_INTERVAL) != std::future_status::ready) cancellation.is_cancelled();
        helper.get();
    }
}

}  // namespace torchmica
