// What the kernels use of the standard library. NVRTC has no headers, but it has these functions built in.
#pragma once

#define HUGE_VAL __builtin_bit_cast(double, 0x7FF0000000000000LL)
#define NAN __builtin_bit_cast(double, 0x7FF8000000000000LL)

namespace std {

using int32_t = int;
using int64_t = long long;
using uint8_t = unsigned char;
using uint32_t = unsigned int;
using uint64_t = unsigned long long;

using ::acos, ::acosh, ::asin, ::asinh, ::atan, ::atan2, ::atanh, ::copysign, ::cos, ::cosh, ::erf, ::erfc, ::exp;
using ::expm1, ::fabs, ::fmod, ::log, ::log1p, ::pow, ::sin, ::sinh, ::sqrt, ::tan, ::tanh, ::tgamma;

}  // namespace std
