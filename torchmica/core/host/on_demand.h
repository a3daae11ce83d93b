// Something that is worked out when the first thread asks for it.
#pragma once

#include <mutex>
#include <optional>

#include "../newton/forms.h"
#include "../runtime/cancellation.h"

namespace torchmica {

template <class T>
class OnDemand {
   public:
    // `make(place)` may put it in its place. Null if it has not, or found it too large. Cancelled work is begun anew.
    template <class Make>
    const T* get(Make make) {
        if (!is_done_) {
            // The thread that waits may be the only one that can hear of a deadline.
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
