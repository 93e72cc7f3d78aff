// What kernels/sets needs, where a thread is one lane.

#define MVEE_LANES __device__ __forceinline__
#define MVEE_UNROLL _Pragma("unroll")

namespace mvee::sets {

using Real = double;
using Mask = bool;

MVEE_LANES Real not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
MVEE_LANES Mask is_number(Real value) { return value == value; }
MVEE_LANES bool any_lane(Mask mask) { return mask; }
MVEE_LANES double lane_of(Real value, int /*lane*/) { return value; }
MVEE_LANES Real root(Real value) { return sqrt(value); }

}  // namespace mvee::sets
