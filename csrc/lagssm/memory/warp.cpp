#include "lagssm/memory/warp.h"

#include <bit>

#include "lagssm/memory/type_name.h"

namespace lagssm {

Array Warp::age(const Array& z) const {
  constexpr double kOldest = 1e290;
  Array upper = Array::Ones(z.size());
  for (;;) {
    const auto too_young = (position(upper) > z && upper < kOldest).eval();
    if (!too_young.any()) break;
    upper = too_young.select(upper * 16, upper);
  }
  // Positive doubles are ordered like their bits, so 63 halvings pin down any magnitude.
  Array lower = Array::Zero(z.size());
  for (int halving = 0; halving < 63; ++halving) {
    const Array middle = lower.binaryExpr(upper, [](double low, double high) {
      return std::bit_cast<double>((std::bit_cast<uint64_t>(low) + std::bit_cast<uint64_t>(high)) /
                                   2);
    });
    const auto too_young = (position(middle) > z).eval();
    lower = too_young.select(middle, lower);
    upper = too_young.select(upper, middle);
  }
  return (z >= 1).select(0, (upper < kOldest).select(upper, Array::Constant(z.size(), kInfinity)));
}

std::string Warp::describe() const {
  std::ostringstream out;  // six digits, so that rounding differences between machines cancel
  out.imbue(std::locale::classic());
  out << name() << "(half_life=" << age(single(0.5))[0] << ")";
  return out.str();
}

std::string Warp::name() const { return type_name(typeid(*this)); }

}  // namespace lagssm
