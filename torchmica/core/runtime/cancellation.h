// Stopping the core at a deadline or on Ctrl-C.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <thread>
#include <utility>

#include "../kernels/lanes.h"

namespace torchmica {

constexpr std::chrono::milliseconds POLL_INTERVAL{20};
constexpr Index WORK_BETWEEN_POLLS = 20000;  // simple steps, so that reading the clock costs little

// Asks Python whether to stop. Only the thread that called the core does so, as only it can run signal handlers.
class Cancellation {
   public:
    using Poll = int (*)(const void* unused);

    explicit Cancellation(Poll poll) : poll_(poll) {}

    bool is_cancelled() {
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

// While it lives, `stop_if_cancelled` on this thread asks that cancellation, so set-up code need not pass it around.
struct CancellationScope {
    static inline thread_local CancellationScope* innermost = nullptr;

    Cancellation& cancellation;
    CancellationScope* outer;
    Index work = 0;  // since the last poll

    explicit CancellationScope(Cancellation& given) : cancellation(given), outer(std::exchange(innermost, this)) {}
    ~CancellationScope() { innermost = outer; }
    CancellationScope(const CancellationScope&) = delete;
    CancellationScope& operator=(const CancellationScope&) = delete;
};

// As in base/system/cancellation.py. `work` is about how many simple steps the caller took since it last asked.
inline void stop_if_cancelled(Index work = WORK_BETWEEN_POLLS) {
    CancellationScope* scope = CancellationScope::innermost;
    if (scope == nullptr) return;
    scope->work += work;
    if (scope->work < WORK_BETWEEN_POLLS) return;
    scope->work = 0;
    if (scope->cancellation.is_cancelled()) throw Cancelled();
}

// A `halt` for a solver whose unfinished work is of no use: it throws instead of returning true.
inline bool halt_by_throwing() {
    stop_if_cancelled();
    return false;
}

}  // namespace torchmica
