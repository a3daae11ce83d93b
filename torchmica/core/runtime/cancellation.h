// Hearing of deadlines and Ctrl-C while the core works.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <thread>
#include <utility>

#include "../kernels/lanes.h"

namespace torchmica {

constexpr std::chrono::milliseconds POLL_INTERVAL{20};
constexpr Index WORK_BETWEEN_LOOKS = 20000;  // simple steps, beside which reading the clock costs nothing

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

// Python holds the exception that a call back to it has met.
struct CallbackFailed : std::exception {};
struct Cancelled : CallbackFailed {};

// While it lives, `stop_if_cancelled` on this thread asks that watch. So the set-up code need not pass one around.
class Watching {
   public:
    explicit Watching(Watch& watch) : watch_(&watch), outer_(std::exchange(innermost_, this)) {}
    ~Watching() { innermost_ = outer_; }
    Watching(const Watching&) = delete;
    Watching& operator=(const Watching&) = delete;

    static bool is_late_after(Index work) {
        Watching* own = innermost_;
        if (own == nullptr) return false;
        own->work_ += work;
        if (own->work_ < WORK_BETWEEN_LOOKS) return false;
        own->work_ = 0;
        return own->watch_->is_late();
    }

   private:
    static inline thread_local Watching* innermost_ = nullptr;
    Watch* watch_;
    Watching* outer_;
    Index work_ = 0;
};

// As in base/system/cancellation.py. `work` is about how many simple steps the caller took since it last asked.
inline void stop_if_cancelled(Index work = WORK_BETWEEN_LOOKS) {
    if (Watching::is_late_after(work)) throw Cancelled();
}

// In place of the `halt()` of a solver whose unfinished work is of no use.
inline bool halt_by_throwing() {
    stop_if_cancelled();
    return false;
}

}  // namespace torchmica
