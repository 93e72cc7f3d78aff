// The loops over a warp's lanes. decode.h picks one for each instruction.
#pragma once

#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

#include "warp.h"

namespace softgpu {

using Half = _Float16;

template <class Value>
constexpr bool is_real = std::is_floating_point_v<Value> || std::is_same_v<Value, Half>;

template <class Value>
using BitsOf =
    std::conditional_t<sizeof(Value) == 8, std::uint64_t,
                       std::conditional_t<sizeof(Value) == 4, std::uint32_t, std::uint16_t>>;

template <class Value>
Value flushed(Value value, float below) {
    if constexpr (std::is_same_v<Value, float>) {
        return std::fabs(value) < below ? std::copysign(0.0F, value) : value;
    }
    return value;
}

template <class Value>
Value from_bits(Bits bits) {
    if constexpr (is_real<Value>) {
        return std::bit_cast<Value>(static_cast<BitsOf<Value>>(bits));
    } else {
        return static_cast<Value>(std::is_same_v<Value, bool> ? bits & 1 : bits);
    }
}

// Signed integers extend their sign, as a load into a wider register does.
template <class Value>
Bits to_bits(Value value) {
    if constexpr (is_real<Value>) {
        return std::bit_cast<BitsOf<Value>>(value);
    } else {
        return static_cast<Bits>(value);
    }
}

// Returns the handler that computes result = function(sources...) in each lane.
template <class Result, class... Sources, class Function>
Handler lanewise(Function /*function*/) {
    return [](Warp& warp, const Instruction& step) {
        [&]<std::size_t... k>(std::index_sequence<k...>) {
            Register& result = warp.registers[step.operands[0]];
            const std::array sources{warp.registers[step.operands[k + 1]].data()...};
            const float below = step.flush_below;
            warp.for_each_lane([&](int lane) {
                const auto value = static_cast<Result>(
                    Function{}(flushed(from_bits<Sources>(sources[k][lane]), below)...));
                result[lane] = to_bits(flushed(value, below));
            });
        }(std::index_sequence_for<Sources...>{});
    };
}

// Calls use(lane, bytes) for the address in two operands: a base and an offset.
template <class Use>
void for_each_address(Warp& warp, const Instruction& step, std::uint32_t first, Bits bytes,
                      const Use& use) {
    const Register& base = warp.registers[step.operands[first]];
    const Bits offset = warp.registers[step.operands[first + 1]][0];
    const Space space = step.space;
    for (Lanes left = warp.active; left != 0; left &= left - 1) {
        const int lane = std::countr_zero(left);
        use(lane, warp.memory->at(space, base[lane] + offset, bytes, warp.first_thread + lane));
    }
}

template <class Value>
Value read(const std::byte* from) {
    Value value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

template <class Value>
void write(std::byte* to, Value value) {
    std::memcpy(to, &value, sizeof value);
}

// Operands: one or more results, then the address.
template <class Value>
void load(Warp& warp, const Instruction& step) {
    const std::uint32_t count = step.count - 2;
    Register& first = warp.registers[step.operands[0]];
    for_each_address(warp, step, count, count * sizeof(Value), [&](int lane, std::byte* from) {
        first[lane] = to_bits(read<Value>(from));
        for (std::uint32_t k = 1; k < count; ++k) {
            warp.registers[step.operands[k]][lane] = to_bits(read<Value>(from + k * sizeof(Value)));
        }
    });
}

// Operands: the address, then one or more values.
template <class Value>
void store(Warp& warp, const Instruction& step) {
    const std::uint32_t count = step.count - 2;
    for_each_address(warp, step, 0, count * sizeof(Value), [&](int lane, std::byte* to) {
        for (std::uint32_t k = 0; k < count; ++k) {
            const Bits bits = warp.registers[step.operands[k + 2]][lane];
            write(to + k * sizeof(Value), from_bits<Value>(bits));
        }
    });
}

// Operands: the old value, the address, and one or two sources for function(old, first, last).
template <class Value, class Function>
Handler atomic(Function /*function*/) {
    return [](Warp& warp, const Instruction& step) {
        for_each_address(warp, step, 1, sizeof(Value), [&](int lane, std::byte* place) {
            const auto old = read<Value>(place);
            const auto first = from_bits<Value>(warp.registers[step.operands[3]][lane]);
            const auto last = from_bits<Value>(warp.registers[step.last()][lane]);
            write<Value>(place, Function{}(old, first, last));
            warp.registers[step.operands[0]][lane] = to_bits(old);
        });
    };
}

// Moves an address between its own space and the generic one.
inline void convert_address(Warp& warp, const Instruction& step) {
    const Bits tag = static_cast<Bits>(step.space) << space_shift;
    warp.for_each_lane([&](int lane) {
        warp.registers[step.operands[0]][lane] = warp.registers[step.operands[1]][lane] ^ tag;
    });
}

// Joins equal parts, lowest first, into a value of `width` bits.
template <Bits width>
void pack(Warp& warp, const Instruction& step) {
    const Bits each = width / (step.count - 1);
    warp.for_each_lane([&](int lane) {
        Bits whole = 0;
        for (std::uint32_t k = step.count - 1; k > 0; --k) {
            whole = whole << each | (warp.registers[step.operands[k]][lane] & ~(~Bits{0} << each));
        }
        warp.registers[step.operands[0]][lane] = whole;
    });
}

template <Bits width>
void unpack(Warp& warp, const Instruction& step) {
    const Bits each = width / (step.count - 1);
    warp.for_each_lane([&](int lane) {
        const Bits whole = warp.registers[step.last()][lane];
        for (std::uint32_t k = 0; k + 1 < step.count; ++k) {
            warp.registers[step.operands[k]][lane] = whole >> (k * each);
        }
    });
}

// Operands: the result, whether its source lane exists, the value, the argument of
// source(lane, argument), a clamp that is taken to be the whole warp, and the members.
template <class Source>
Handler shuffle(Source /*source*/) {
    return [](Warp& warp, const Instruction& step) {
        const Register values = warp.registers[step.operands[2]];
        warp.for_each_lane([&](int lane) {
            const auto argument = static_cast<int>(warp.registers[step.operands[3]][lane]);
            const int from = Source{}(lane, argument % warp_size);
            const bool exists = from >= 0 && from < warp_size;
            warp.registers[step.operands[0]][lane] = values[exists ? from : lane];
            warp.registers[step.operands[1]][lane] = exists ? 1 : 0;
        });
    };
}

// Gives every active lane the same result: answer(warp, step).
template <class Answer>
Handler broadcast(Answer /*answer*/) {
    return [](Warp& warp, const Instruction& step) {
        const Bits answer = to_bits(Answer{}(warp, step));
        warp.for_each_lane([&](int lane) { warp.registers[step.operands[0]][lane] = answer; });
    };
}

inline void nothing(Warp& /*warp*/, const Instruction& /*step*/) {}

// An instruction that is not implemented is an error only if it is reached.
inline void unknown(Warp& /*warp*/, const Instruction& /*step*/) {
    throw Fault(Status::failed, "a trap, or an instruction that the soft GPU lacks");
}

}  // namespace softgpu
