#include "lagssm/memory/warp_survey.h"

#include <algorithm>

#include "lagssm/memory/integrator.h"

namespace lagssm {
namespace {

constexpr double kSmallestPosition = 1e-280;
constexpr double kLargestAge = 1e150;

// Even steps through the bulk of the measure, and geometric ones for its head and tail.
Array probe_ages(double scale, double last) {
  constexpr Index kCount = 4096;
  Array ages(2 * kCount);
  ages << Array::LinSpaced(kCount, 0, std::min(32 * scale, last)),
      Array::LinSpaced(kCount, std::log(1e-9 * scale), std::log(last)).exp();
  std::sort(ages.begin(), ages.end());
  return ages;
}

void check_shape(const Warp& warp, const Array& ages, bool measure_may_grow) {
  constexpr double kSlack = 1e-12;
  const Array z = warp.position(ages);
  const Array w = warp.measure(ages);
  for (Index i = 0; i < ages.size(); ++i) {
    require(z[i] >= -kSlack, "warp position must stay in [0, 1] (clamp it at 0), got ", z[i],
            " at age ", ages[i]);
    require(i == 0 || z[i] <= z[i - 1] + kSlack,
            "warp is not monotone: its position must fall with age, but rises to ", z[i],
            " at age ", ages[i]);
  }
  for (Index i = 0; i < ages.size(); ++i) {
    require(w[i] >= 0 && std::isfinite(w[i]), "warp measure must be finite and not negative, got ",
            w[i], " at age ", ages[i]);
    require(measure_may_grow || i == 0 || w[i] <= w[i - 1] + kSlack * w[0],
            "warp measure grows with age (to ", w[i], " at age ", ages[i],
            "), which would make A unstable; it must stay level or fall");
  }
}

void check_mass(const Warp& warp, const WarpSurvey& survey) {
  const Layout layout{.scale = survey.half_life, .kinks = warp.kinks(), .period = warp.period()};
  for (const double half_lives : {0.01, 0.1, 0.37, 1.0, 1.6, 4.3, 17.0, 1e3}) {
    const double age = std::min(half_lives * survey.half_life, survey.oldest);
    const double mass = integrate(
        [&](const Samples& at) {
          return Estimate{warp.measure(at.ages).transpose(), at.weights.transpose(),
                          Vector::Zero(1)};
        },
        layout, age)(0, 0);
    const double fall = 1 - warp.position(single(age))[0];
    require(std::abs(mass - fall) <= 1e-9, "warp measure does not match its position: up to age ",
            age, " it integrates to ", mass, " but the position falls by ", fall,
            "; expected measure = -d position / d age");
  }
}

}  // namespace

WarpSurvey survey_warp(const Warp& warp) {
  const Array ages = warp.age(Array{{0.5, kSmallestPosition}});
  const double oldest = std::min(ages[1], kLargestAge);
  const bool ends = ages[1] < kLargestAge && warp.position(single(oldest * (1 - 1e-6)))[0] > 1e-200;
  return {.half_life = ages[0], .oldest = oldest, .ends = ends};
}

WarpSurvey check_warp(const Warp& warp, bool measure_may_grow) {
  const double start = warp.position(single(0))[0];
  require(std::abs(start - 1) <= 1e-12, "warp position must be 1 at age 0, got ", start);
  for (const double kink : warp.kinks()) require_positive("each warp kink", kink);

  const WarpSurvey survey = survey_warp(warp);
  const bool falls = survey.half_life > 0 && survey.half_life < kLargestAge;
  check_shape(
      warp,
      falls ? probe_ages(survey.half_life, std::min(4 * survey.oldest, 1e15 * survey.half_life))
            : probe_ages(1, 1e3),
      measure_may_grow);
  const double last = warp.position(single(survey.oldest))[0];
  require(falls && last < 1e-3, "warp position must fall to 0 with age, but it is ", last,
          " at age ", survey.oldest);
  const double half = warp.position(single(survey.half_life))[0];
  require(std::abs(half - 0.5) <= 1e-9,
          "warp position must be continuous, with age() its inverse, but position(age(0.5)) is ",
          half);
  check_mass(warp, survey);
  return survey;
}

}  // namespace lagssm
