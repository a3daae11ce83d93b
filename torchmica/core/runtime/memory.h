// Scratch memory for the kernels, which allocate none themselves.
#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <new>
#include <tuple>
#include <vector>

#include "../kernels/lanes.h"

namespace torchmica {

// The chunks of memory that one thread has allocated. They are reused until the arena is destroyed.
class Arena {
   public:
    static constexpr std::size_t ALIGNMENT = 64;
#ifdef __SANITIZE_ADDRESS__
    static constexpr std::size_t CHUNK = 0;  // every array is an allocation of its own, so that an overrun is seen
#else
    static constexpr std::size_t CHUNK = std::size_t{1} << 18U;
#endif

    // The address and size of chunk number `k`, which must not be in use. It grows to hold `bytes`.
    std::pair<char*, std::size_t> chunk(std::size_t k, std::size_t bytes) {
        if (k == chunks_.size()) chunks_.emplace_back();
        Chunk& found = chunks_[k];
        if (!found.data || found.size < bytes || (CHUNK == 0 && found.size != bytes)) {
            found.size = std::max(bytes, CHUNK);
            found.data.reset(static_cast<char*>(::operator new(found.size, std::align_val_t{ALIGNMENT})));
        }
        return {found.data.get(), found.size};
    }

   private:
    struct Release {
        void operator()(char* data) const { ::operator delete(data, std::align_val_t{ALIGNMENT}); }
    };
    struct Chunk {
        std::unique_ptr<char, Release> data;
        std::size_t size = 0;
    };
    std::vector<Chunk> chunks_;
};

// Hands out an arena's memory like a stack. Pass it by value, and what the callee takes is free again when it returns.
class Memory {
   public:
    explicit Memory(Arena& arena) : arena_(&arena) {}

    template <class T>
    INLINED T* take(Index count) {
        const std::size_t bytes = static_cast<std::size_t>(count) * sizeof(T);
        std::size_t start = (used_ + alignof(T) - 1) / alignof(T) * alignof(T);
        if (chunks_ == 0 || start + bytes > size_) start = next_chunk(bytes);
        used_ = start + bytes;
        return reinterpret_cast<T*>(data_ + start);
    }

    double* reals(Index count) { return take<double>(count); }
    Real* vectors(Index count) { return take<Real>(count); }
    Index* indices(Index count) { return take<Index>(count); }
    bool* flags(Index count) { return take<bool>(count); }

   private:
    std::size_t next_chunk(std::size_t bytes) {
        std::tie(data_, size_) = arena_->chunk(chunks_++, bytes);
        return 0;
    }

    Arena* arena_;
    char* data_ = nullptr;
    std::size_t chunks_ = 0, used_ = 0, size_ = 0;
};

}  // namespace torchmica
