// The twin of base/rng.py: a hash of seed, run, tick, purpose and position.
#pragma once

#include "../shared.h"

namespace torchmica {

template <class T>
KERNEL T mix(T word) {
    word = (word ^ (word >> 16U)) * 0x21F0AAADU;
    word = (word ^ (word >> 15U)) * 0x735A2D97U;
    return word ^ (word >> 15U);
}

// The CRC-32 of the name.
constexpr std::uint32_t purpose(const char* name) {
    std::uint32_t sum = ~0U;
    for (; *name != 0; ++name) {
        sum ^= static_cast<std::uint8_t>(*name);
        for (int bit = 0; bit < 8; ++bit) sum = (sum >> 1U) ^ (0xEDB88320U * (sum & 1U));
    }
    return ~sum;
}

// The draws of one run for one purpose in one tick.
struct Draws {
    std::uint32_t offset, code;
    bool single;  // as float32 draws them

    KERNEL double operator[](Index position) const { return draw(counter(position)); }

    // The draws from `position` on, one to a lane.
    KERNEL Real from(Index position) const { return draw(lane_numbers() * STRIDE + counter(position)); }

    KERNEL std::uint32_t counter(Index position) const {
        return offset + static_cast<std::uint32_t>(position) * STRIDE;
    }

    template <class T>
    INLINED auto draw(T count) const -> decltype(to_real(count)) {
        const T word = mix(count ^ code);
        return single ? (to_real(word >> 9U) + 0.5) * 0x1p-23 : (to_real(word) + 0.5) * 0x1p-32;
    }
};

struct Key {
    Index* counter;  // [2]
    Index* stream;   // [2]
    bool single;

    KERNEL void start(const Index* seed, Index run) const {
        const std::uint32_t word = mix(static_cast<std::uint32_t>(run + seed[0]));
        counter[0] = word;
        counter[1] = mix(word ^ static_cast<std::uint32_t>(seed[1]));
        next();
    }

    KERNEL void next() const {
        for (int half = 0; half < 2; ++half) {
            const std::uint32_t word = static_cast<std::uint32_t>(counter[half]) + STRIDE;
            counter[half] = word;
            stream[half] = mix(word);
        }
    }

    KERNEL Draws uniform(std::uint32_t use) const {
        return {static_cast<std::uint32_t>(stream[0]), static_cast<std::uint32_t>(stream[1]) ^ use, single};
    }
};

// A draw as an index below `count`.
KERNEL Index index_below(Index count, double draw) {
    return at_most(static_cast<Index>(draw * static_cast<double>(count)), count - 1);
}

}  // namespace torchmica
