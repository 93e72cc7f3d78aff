// What kernels/sets needs, where a thread is one lane.

#define MVEE_LANES __device__ __forceinline__
#define MVEE_STEP MVEE_LANES
#define MVEE_UNROLL _Pragma("unroll")

namespace mvee::sets {

using Real = double;
using Mask = bool;

MVEE_LANES Real not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
MVEE_LANES Mask is_number(Real value) { return value == value; }
MVEE_LANES bool any_lane(Mask mask) { return mask; }
MVEE_LANES double lane_of(Real value, int /*lane*/) { return value; }
MVEE_LANES Real root(Real value) { return sqrt(value); }
MVEE_LANES Real fused(Real a, Real b, Real c) { return fma(a, b, c); }

MVEE_LANES Real spacing(Real value) {
    return __longlong_as_double(__double_as_longlong(value) & 0x7ff0000000000000LL) * 0x1p-52;
}

}  // namespace mvee::sets
