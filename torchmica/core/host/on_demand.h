// A value that is computed once, by the first thread that asks for it.
#pragma once

#include <mutex>
#include <optional>

#include "../newton/forms.h"
#include "../runtime/cancellation.h"

namespace torchmica {

template <class T>
class OnDemand {
   public:
    // `make(place)` fills the optional `place`. Returns null if it leaves that empty, or throws `TooLarge`. If it is
    // cancelled, the next call tries again.
    template <class Make>
    const T* get(Make make) {
        if (!is_done_) {
            // Keep polling while waiting, since this may be the only thread that can ask Python about a deadline.
            std::unique_lock lock(mutex_, std::defer_lock);
            while (!lock.try_lock_for(POLL_INTERVAL)) stop_if_cancelled();
            try {
                if (!is_done_) make(value_);
            } catch (const newton::TooLarge&) {
                value_.reset();
            }
            is_done_ = true;
        }
        return value_ ? &*value_ : nullptr;
    }

   private:
    std::timed_mutex mutex_;
    std::atomic<bool> is_done_{false};
    std::optional<T> value_;
};

}  // namespace torchmica
