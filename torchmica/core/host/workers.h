// Sharing blocks of runs among threads, and hearing of deadlines and Ctrl-C meanwhile.
#pragma once

#include <atomic>
#include <chrono>
#include <future>
#include <system_error>
#include <thread>
#include <vector>

#include "memory.h"

namespace torchmica {

constexpr std::chrono::milliseconds POLL_INTERVAL{20};

// Asks Python whether to stop. Only the thread that called the core does so, as only it can run signal handlers.
class Watch {
   public:
    using Poll = int (*)(const void* unused);

    explicit Watch(Poll poll) : poll_(poll) {}

    bool is_late() {
        if (!stopped_ && poll_ != nullptr && std::this_thread::get_id() == caller_ && Clock::now() >= next_) {
            if (poll_(nullptr) != 0) stop();
            next_ = Clock::now() + POLL_INTERVAL;
        }
        return stopped_;
    }

    void stop() { stopped_ = true; }

   private:
    using Clock = std::chrono::steady_clock;

    Poll poll_;
    std::thread::id caller_ = std::this_thread::get_id();
    Clock::time_point next_ = Clock::now() + POLL_INTERVAL;
    std::atomic<bool> stopped_{false};
};

// Call `work(block, memory)` for each block below `blocks`. Threads take the next one as they come free, so a thread
// whose core is busy holds nobody up for long.
template <class Work>
void share_out(Index blocks, Index threads, Watch& watch, Work work) {
    std::atomic<Index> next{0};
    const auto worker = [&] {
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
