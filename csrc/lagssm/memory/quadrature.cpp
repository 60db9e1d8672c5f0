#include "lagssm/memory/quadrature.h"

#include <Eigen/LU>
#include <map>
#include <numbers>
#include <utility>

#include "lagssm/lock.h"

namespace lagssm {
namespace {

// Extended precision, so that nodes and weights round correctly where they crowd the ends.
using Wide = long double;
constexpr Wide kPi = std::numbers::pi_v<Wide>;
constexpr int kNewtonSteps = 8;

// P_n(x) and P_{n-1}(x).
std::pair<Wide, Wide> legendre_pair(Index n, Wide x) {
  Wide value = 1;
  Wide below = 0;
  for (Index k = 0; k < n; ++k) {
    below = std::exchange(value, (Wide(2 * k + 1) * x * value - Wide(k) * below) / Wide(k + 1));
  }
  return {value, below};
}

// Barycentric differentiation. For both families the barycentric weights are +-`magnitudes`.
Matrix differentiation(const Array& nodes, const Array& magnitudes) {
  Matrix slopes = Matrix::Zero(nodes.size(), nodes.size());
  for (Index at = 0; at < nodes.size(); ++at) {
    for (Index from = 0; from < nodes.size(); ++from) {
      if (from == at) continue;
      const double sign = (from + at) % 2 == 0 ? 1 : -1;
      slopes(from, at) = sign * magnitudes[from] / magnitudes[at] / (nodes[at] - nodes[from]);
    }
    slopes(at, at) = -slopes.col(at).sum();
  }
  return slopes;
}

Rule make_gauss(Index count) {
  Array nodes(count);
  Array weights(count);
  for (Index i = 0; i < count; ++i) {
    Wide x = -std::cos(kPi * (Wide(i) + 0.75L) / (Wide(count) + 0.5L));
    Wide slope = 1;
    for (int step = 0; step < kNewtonSteps; ++step) {
      const auto [value, below] = legendre_pair(count, x);
      slope = Wide(count) * (below - x * value) / (1 - x * x);
      x -= value / slope;
    }
    nodes[i] = static_cast<double>((1 + x) / 2);
    weights[i] = static_cast<double>(1 / ((1 - x * x) * slope * slope));
  }
  return {nodes, weights, differentiation(nodes, (nodes * (1 - nodes) * weights).sqrt())};
}

Rule make_lobatto(Index count) {
  Array nodes(count);
  Array weights(count);
  for (Index i = 0; i < count; ++i) {
    Wide x = -std::cos(kPi * Wide(i) / Wide(count - 1));
    for (int step = 0; step < kNewtonSteps; ++step) {
      const auto [value, below] = legendre_pair(count - 1, x);
      x -= (x * value - below) / (Wide(count) * value);
    }
    const Wide value = legendre_pair(count - 1, x).first;
    nodes[i] = static_cast<double>((1 + x) / 2);
    weights[i] = static_cast<double>(1 / (Wide(count * (count - 1)) * value * value));
  }
  return {nodes, weights, differentiation(nodes, weights.sqrt())};
}

template <Rule (*make)(Index)>
const Rule& remembered(Index count) {
  const Lock lock;
  static std::map<Index, Rule> rules;
  const auto found = rules.find(count);
  return found != rules.end() ? found->second : rules.emplace(count, make(count)).first->second;
}

}  // namespace

const Rule& gauss_legendre(Index count) { return remembered<make_gauss>(count); }

const Rule& gauss_lobatto(Index count) { return remembered<make_lobatto>(count); }

const Rule& left_endpoint() {
  static const Rule rule{Array{{0.0, 1.0}}, Array{{1.0, 0.0}}, Matrix{{-1.0, -1.0}, {1.0, 1.0}}};
  return rule;
}

// The weights sum the discrete Chebyshev polynomials exactly: `terms` for the constant, and 0 for
// the rest, which are orthogonal to it.
Rule sampled_sum(double terms, Index count) {
  const Array nodes = (gauss_lobatto(count).nodes * (terms - 1)).round();
  const Array x = (2 * nodes + 1) / terms - 1;
  Matrix polynomials = Matrix::Ones(count, count);
  polynomials.row(1) = x;
  for (Index k = 1; k + 1 < count; ++k) {
    const auto n = static_cast<double>(k);
    polynomials.row(k + 1) = ((2 * n + 1) * x.transpose() * polynomials.row(k).array() -
                              n * (1 - n * n / (terms * terms)) * polynomials.row(k - 1).array()) /
                             (n + 1);
  }
  const Vector weights = polynomials.partialPivLu().solve(terms * Vector::Unit(count, 0));
  return {nodes, weights, {}};
}

}  // namespace lagssm
