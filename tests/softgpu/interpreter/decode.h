// The meaning of each PTX opcode, after NVIDIA's "Parallel Thread Execution ISA".
#pragma once

#include <algorithm>
#include <functional>
#include <limits>
#include <map>
#include <string_view>
#include <vector>

#include "handlers.h"

namespace softgpu {

using Table = std::map<std::string_view, Handler>;
using std::int16_t, std::int32_t, std::int64_t, std::int8_t;
using std::uint16_t, std::uint32_t, std::uint64_t, std::uint8_t;

// An opcode such as "mul.wide.s32": a name, modifiers, and types with the result's first.
class Opcode {
public:
    explicit Opcode(std::string_view text) {
        while (!text.empty()) {
            const std::string_view word = text.substr(0, text.find('.'));
            text.remove_prefix(std::min(word.size() + 1, text.size()));
            const bool is_type = word == "pred" || word.back() == '6' || word.ends_with("32") ||
                                 word.ends_with("64") || word.ends_with('8');
            (is_type ? types_ : words_).push_back(word);
        }
    }

    [[nodiscard]] std::string_view name() const { return words_.front(); }
    [[nodiscard]] std::string_view result_type() const { return types_.front(); }
    [[nodiscard]] std::string_view type() const { return types_.empty() ? "" : types_.back(); }

    [[nodiscard]] bool has(std::string_view word) const {
        return std::ranges::find(words_, word) != words_.end();
    }

    // Returns the entry for the first of its words that the table has.
    template <class Value>
    [[nodiscard]] Value pick(const std::map<std::string_view, Value>& table,
                             Value otherwise) const {
        const auto word = std::ranges::find_if(words_, [&](auto w) { return table.contains(w); });
        return word == words_.end() ? otherwise : table.at(*word);
    }

    [[nodiscard]] Handler pick(const Table& table) const { return pick<Handler>(table, unknown); }

private:
    std::vector<std::string_view> words_;
    std::vector<std::string_view> types_;
};

template <class Value>
std::string ptx_name() {
    const char* integer = std::is_signed_v<Value> ? "s" : "u";
    return (is_real<Value> ? "f" : integer) + std::to_string(8 * sizeof(Value));
}

// Returns choose(Value{}) for the one of the `Values` that PTX calls `type`. Bits are unsigned.
template <class... Values, class Choose>
Handler with_type(std::string_view type, const Choose& choose) {
    const std::string name =
        type.starts_with('b') ? "u" + std::string(type.substr(1)) : std::string(type);
    Handler found = unknown;
    ((found = name == ptx_name<Values>() ? choose(Values{}) : found), ...);
    return found;
}

template <class Choose>
Handler with_integer(std::string_view type, const Choose& choose) {
    return with_type<int16_t, int32_t, int64_t, uint16_t, uint32_t, uint64_t>(type, choose);
}

template <class Choose>
Handler with_any(std::string_view type, const Choose& choose) {
    const Handler integer = with_integer(type, choose);
    return integer != unknown ? integer
                              : with_type<int8_t, uint8_t, Half, float, double>(type, choose);
}

template <class T>
Handler comparison(const Opcode& opcode) {
    const auto test = [](auto function) { return lanewise<bool, T, T>(function); };
    return opcode.pick({
        {"eq", test(std::equal_to{})},
        {"ne", test([](T a, T b) { return a < b || a > b; })},
        {"lt", test(std::less{})},
        {"le", test(std::less_equal{})},
        {"gt", test(std::greater{})},
        {"ge", test(std::greater_equal{})},
        // These are also true if either is NaN.
        {"equ", test([](T a, T b) { return !(a < b || a > b); })},
        {"neu", test(std::not_equal_to{})},
        {"ltu", test([](T a, T b) { return !(a >= b); })},
        {"leu", test([](T a, T b) { return !(a > b); })},
        {"gtu", test([](T a, T b) { return !(a <= b); })},
        {"geu", test([](T a, T b) { return !(a < b); })},
        {"num", test([](T a, T b) { return a <= b || a > b; })},
        {"nan", test([](T a, T b) { return !(a <= b || a > b); })},
    });
}

template <class T>
Handler real_arithmetic(const Opcode& opcode) {
    return opcode.pick({
        {"add", lanewise<T, T, T>(std::plus{})},
        {"sub", lanewise<T, T, T>(std::minus{})},
        {"mul", lanewise<T, T, T>(std::multiplies{})},
        {"div", lanewise<T, T, T>(std::divides{})},
        {"neg", lanewise<T, T>(std::negate{})},
        {"rcp", lanewise<T, T>([](T a) { return 1 / a; })},
        {"abs", lanewise<T, T>([](T a) { return std::fabs(a); })},
        {"rsqrt", lanewise<T, T>([](T a) { return 1 / std::sqrt(a); })},
        {"sqrt", lanewise<T, T>([](T a) { return std::sqrt(a); })},
        {"min", lanewise<T, T, T>([](T a, T b) { return std::fmin(a, b); })},
        {"max", lanewise<T, T, T>([](T a, T b) { return std::fmax(a, b); })},
        {"copysign", lanewise<T, T, T>([](T a, T b) { return std::copysign(b, a); })},
        {"fma", lanewise<T, T, T, T>([](T a, T b, T c) { return std::fma(a, b, c); })},
        {"setp", comparison<T>(opcode)},
    });
}

// "mul" and "mad", which keep the low half of the product, the high half, or all of it.
template <class T>
Handler integer_product(const Opcode& opcode) {
    using Wide = std::conditional_t<std::is_signed_v<T>, int64_t, uint64_t>;
    constexpr int width = 8 * sizeof(T);
    if (opcode.name() == "mul") {
        return opcode.pick({
            {"lo", lanewise<T, T, T>([](Bits a, Bits b) { return a * b; })},
            {"hi", lanewise<T, T, T>([](__int128 a, __int128 b) { return a * b >> width; })},
            {"wide", lanewise<Wide, T, T>([](Wide a, Wide b) { return a * b; })},
        });
    }
    return opcode.pick({
        {"lo", lanewise<T, T, T, T>([](Bits a, Bits b, Bits c) { return a * b + c; })},
        {"wide", lanewise<Wide, T, T, Wide>([](Wide a, Wide b, Wide c) { return a * b + c; })},
    });
}

// Returns `count` bits from `first` up, and extends the sign of a signed type.
template <class T>
T bit_field(T value, uint32_t first, uint32_t count) {
    constexpr uint32_t width = 8 * sizeof(T);
    first = std::min(first, width - 1);
    count = std::min(count, width - first);
    return count == 0 ? 0 : static_cast<T>(value << (width - first - count)) >> (width - count);
}

// Each four bits of the selector pick one of the eight bytes, or spread its sign.
inline uint32_t permute_bytes(Bits low, Bits high, uint32_t selector) {
    uint32_t result = 0;
    for (int k = 0; k < 4; ++k, selector >>= 4) {
        const auto byte = static_cast<int8_t>((high << 32 | low) >> (8 * (selector & 7)));
        result |= uint32_t{static_cast<uint8_t>((selector & 8) != 0 ? byte >> 7 : byte)} << (8 * k);
    }
    return result;
}

template <class T>
Handler bit_operation(const Opcode& opcode) {
    using U = std::make_unsigned_t<T>;
    using Count = uint32_t;
    constexpr Count width = 8 * sizeof(T);
    return opcode.pick({
        {"and", lanewise<T, T, T>(std::bit_and{})},
        {"or", lanewise<T, T, T>(std::bit_or{})},
        {"xor", lanewise<T, T, T>(std::bit_xor{})},
        {"not", lanewise<T, T>(std::bit_not{})},
        {"shl", lanewise<T, T, Count>([](T a, Count n) { return n < width ? a << n : 0; })},
        {"shr", lanewise<T, T, Count>(
                    [](T a, Count n) { return n < width ? a >> n : a >> (width - 1) >> 1; })},
        {"popc", lanewise<Count, U>([](U a) { return std::popcount(a); })},
        {"clz", lanewise<Count, U>([](U a) { return std::countl_zero(a); })},
        {"bfind", lanewise<Count, U>([](U a) { return std::bit_width(a) - 1; })},
        {"bfe", lanewise<T, T, uint8_t, uint8_t>(
                    [](T a, Count first, Count count) { return bit_field(a, first, count); })},
        {"bfi", lanewise<T, U, U, uint8_t, uint8_t>([](Bits field, Bits a, int first, int count) {
             const Bits mask = (count < 64 ? (Bits{1} << count) - 1 : ~Bits{0}) << first;
             return (a & ~mask) | (field << first & mask);
         })},
        {"prmt", lanewise<Count, Count, Count, Count>(
                     [](Count a, Count b, Count c) { return permute_bytes(a, b, c); })},
    });
}

template <class T>
Handler integer_arithmetic(const Opcode& opcode) {
    return opcode.pick<Handler>(
        {
            {"add", lanewise<T, T, T>(std::plus{})},
            {"sub", lanewise<T, T, T>(std::minus{})},
            {"neg", lanewise<T, T>(std::negate{})},
            {"abs", lanewise<T, T>([](T a) { return a > 0 ? a : -a; })},
            {"div", lanewise<T, T, T>([](T a, T b) { return b != 0 ? a / b : T{}; })},
            {"rem", lanewise<T, T, T>([](T a, T b) { return b != 0 ? a % b : a; })},
            {"min", lanewise<T, T, T>([](T a, T b) { return std::min(a, b); })},
            {"max", lanewise<T, T, T>([](T a, T b) { return std::max(a, b); })},
            {"mul", integer_product<T>(opcode)},
            {"mad", integer_product<T>(opcode)},
            {"setp", comparison<T>(opcode)},
        },
        bit_operation<T>(opcode));
}

inline Handler arithmetic(const Opcode& opcode) {
    // Carries, clamps, and comparisons that are joined with another predicate are not implemented.
    const bool joined = opcode.name() == "setp" && (opcode.has("and") || opcode.has("or"));
    if (joined || opcode.has("cc") || opcode.has("sat") || opcode.has("shiftamt")) {
        return unknown;
    }
    if (opcode.type() == "pred") {
        return opcode.pick({
            {"and", lanewise<bool, bool, bool>(std::logical_and{})},
            {"or", lanewise<bool, bool, bool>(std::logical_or{})},
            {"xor", lanewise<bool, bool, bool>(std::not_equal_to{})},
            {"not", lanewise<bool, bool>(std::logical_not{})},
        });
    }
    if (opcode.type().starts_with('f')) {
        return with_type<float, double>(opcode.type(),
                                        [&]<class T>(T) { return real_arithmetic<T>(opcode); });
    }
    return with_integer(opcode.type(), [&]<class T>(T) { return integer_arithmetic<T>(opcode); });
}

// Rounds in the instruction's mode. Reals that an integer cannot hold are clamped, and NaN is 0.
template <class To>
To whole(double value) {
    const double rounded = std::nearbyint(value);
    if constexpr (!is_real<To>) {
        using Limits = std::numeric_limits<To>;
        if (!(rounded > Limits::min() && rounded < static_cast<double>(Limits::max()))) {
            const To bound = rounded > 0 ? Limits::max() : Limits::min();
            return std::isnan(rounded) ? 0 : bound;
        }
    }
    return static_cast<To>(rounded);
}

inline Handler conversion(const Opcode& opcode) {
    if (opcode.type() == "bf16" && opcode.result_type() == "f32") {
        return lanewise<uint32_t, uint16_t>([](uint32_t bits) { return bits << 16; });
    }
    const bool rounds =
        opcode.has("rni") || opcode.has("rzi") || opcode.has("rmi") || opcode.has("rpi");
    return with_any(opcode.result_type(), [&]<class To>(To) {
        return with_any(opcode.type(), [&]<class From>(From) -> Handler {
            if constexpr (is_real<From>) {
                if (rounds) {
                    return lanewise<To, From>([](From value) { return whole<To>(value); });
                }
            }
            return opcode.has("sat") ? unknown : lanewise<To, From>(std::identity{});
        });
    });
}

inline Handler memory_access(const Opcode& opcode) {
    return with_any(opcode.type(), [&]<class T>(T) {
        return opcode.pick({
            {"ld", load<T>},
            {"st", store<T>},
            {"add", atomic<T>([](T old, T a, T /*last*/) { return old + a; })},
            {"min", atomic<T>([](T old, T a, T /*last*/) { return std::min(old, a); })},
            {"max", atomic<T>([](T old, T a, T /*last*/) { return std::max(old, a); })},
            {"exch", atomic<T>([](T /*old*/, T a, T /*last*/) { return a; })},
            {"cas", atomic<T>([](T old, T expected, T a) { return old == expected ? a : old; })},
        });
    });
}

inline Handler shuffling(const Opcode& opcode) {
    return opcode.pick({
        {"up", shuffle(std::minus{})},
        {"down", shuffle(std::plus{})},
        {"bfly", shuffle(std::bit_xor{})},
        {"idx", shuffle([](int /*lane*/, int source) { return source; })},
    });
}

inline Lanes ballot(const Warp& warp, const Instruction& step) {
    return warp.where(step.operands[1]) & warp.active;
}

inline Handler voting(const Opcode& opcode) {
    using Step = const Instruction&;
    return opcode.pick({
        {"ballot", broadcast([](Warp& warp, Step step) { return ballot(warp, step); })},
        {"any", broadcast([](Warp& warp, Step step) { return ballot(warp, step) != 0; })},
        {"all", broadcast([](Warp& warp, Step step) { return ballot(warp, step) == warp.active; })},
    });
}

// A barrier's handler runs when the block is let through.
inline Handler after_barrier(const Opcode& opcode) {
    using Step = const Instruction&;
    return opcode.pick<Handler>(
        {
            {"popc", broadcast([](Warp& warp, Step) { return warp.votes.agreed; })},
            {"or", broadcast([](Warp& warp, Step) { return warp.votes.agreed > 0; })},
            {"and",
             broadcast([](Warp& warp, Step) { return warp.votes.agreed == warp.votes.arrived; })},
        },
        nothing);
}

inline Handler handler_of(const Opcode& opcode) {
    using Decoder = Handler (*)(const Opcode&);
    const bool wide = opcode.type() == "b64";
    const Table plain = {
        {"mov", lanewise<Bits, Bits>(std::identity{})},
        {"selp",
         lanewise<Bits, Bits, Bits, bool>([](Bits a, Bits b, bool p) { return p ? a : b; })},
        {"pack", wide ? pack<64> : pack<32>},
        {"unpack", wide ? unpack<64> : unpack<32>},
        {"cvta", convert_address},
        {"activemask", broadcast([](Warp& warp, const Instruction&) { return warp.active; })},
        {"membar", nothing},
    };
    const std::map<std::string_view, Decoder> families = {
        {"ld", memory_access},  {"st", memory_access},      {"atom", memory_access},
        {"cvt", conversion},    {"shfl", shuffling},        {"vote", voting},
        {"bar", after_barrier}, {"barrier", after_barrier},
    };
    return opcode.pick(plain, opcode.pick<Decoder>(families, arithmetic)(opcode));
}

// Returns an instruction that lacks only its operands and its guard.
inline Instruction decode(std::string_view text) {
    const Opcode opcode(text);
    Instruction step{.run = handler_of(opcode)};
    const Flow barrier = opcode.has("warp") ? Flow::collective : Flow::barrier;
    step.flow = opcode.pick({{"bra", Flow::branch},
                             {"ret", Flow::exit},
                             {"exit", Flow::exit},
                             {"shfl", Flow::collective},
                             {"vote", Flow::collective},
                             {"bar", barrier},
                             {"barrier", barrier}},
                            Flow::onward);
    step.space = opcode.pick({{"global", Space::global},
                              {"shared", Space::shared},
                              {"local", Space::local},
                              {"param", Space::param}},
                             Space::generic);
    step.rounding = opcode.pick({{"rz", FE_TOWARDZERO},
                                 {"rzi", FE_TOWARDZERO},
                                 {"rm", FE_DOWNWARD},
                                 {"rmi", FE_DOWNWARD},
                                 {"rp", FE_UPWARD},
                                 {"rpi", FE_UPWARD}},
                                FE_TONEAREST);
    step.polls = opcode.name() == "ld" && opcode.has("volatile") && step.space != Space::shared;
    step.flush_below = opcode.has("ftz") ? std::numeric_limits<float>::min() : 0;
    return step;
}

}  // namespace softgpu
