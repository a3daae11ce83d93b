// Sharing blocks of runs among threads.
#pragma once

#include <future>
#include <system_error>
#include <vector>

#include "cancellation.h"
#include "memory.h"

namespace torchmica {

// Call `work(block, memory)` for each block below `blocks`. Threads take the next one as they come free, so a thread
// whose core is busy holds nobody up for long.
template <class Work>
void share_out(Index blocks, Index threads, Watch& watch, Work work) {
    std::atomic<Index> next{0};
    const auto worker = [&] {
        const Watching watching(watch);
        Arena arena;
        try {
            for (Index block = next++; block < blocks; block = next++) work(block, Memory(arena));
        } catch (...) {
            watch.stop();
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
        while (helper.wait_for(POLL_INTERVAL) != std::future_status::ready) watch.is_late();
        helper.get();
    }
}

}  // namespace torchmica
