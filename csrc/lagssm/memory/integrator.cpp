#include "lagssm/memory/integrator.h"

#include <algorithm>
#include <random>
#include <utility>

namespace lagssm {
namespace {

// Lobatto takes one node more: the nodes then interlace, and no jump looks the same to both rules.
constexpr Index kPanelOrder = 40;
constexpr Index kWindowOrder = 12;
constexpr int kMaxPanels = 20000;
constexpr double kShortestRun = 48;   // fewer windows could give sampled_sum a repeated node
constexpr double kErrorBudget = 1e3;  // for all panels together, in tolerances

struct Panel {
  double begin;
  double end;
  double repeats = 1;
};

double largest(const Matrix& values) { return values.cwiseAbs().maxCoeff(); }

class AdaptiveSum {
 public:
  AdaptiveSum(const Integrand& integrand, const Layout& layout)
      : integrand_(integrand), layout_(layout) {}

  void add_interval(double begin, double end) {
    std::vector<double> cuts;
    for (int k = 0; std::ldexp(layout_.scale, k) < end; ++k)
      cuts.push_back(std::ldexp(layout_.scale, k));
    for (const double kink : layout_.kinks) cuts.insert(cuts.end(), {kink, kink - layout_.shift});
    if (layout_.period > 0) cuts.push_back(begin + shifted_phase());
    std::ranges::sort(cuts);
    // Cuts that differ only by rounding are one, or a jump there would be counted twice.
    const auto apart = [&](double low, double high) { return high - low > 2 * nudge({low, high}); };
    for (const double cut : cuts) {
      if (apart(begin, cut) && apart(cut, end)) add_piece({std::exchange(begin, cut), cut});
    }
    if (begin < end) add_piece({begin, end});
  }

  void add_windows(double first, double last) {
    if (last - first < kShortestRun) {
      for (int i = 0; first + i < last; ++i) {
        add_interval((first + i) * layout_.period, (first + i + 1) * layout_.period);
      }
      return;
    }
    // Old windows are nearly flat, and there are many: try few nodes first.
    for (const Index order : {3, 8}) {
      const Estimate fine = estimate(gauss_legendre(order), sampled_windows(first, last, 16));
      if (accept(fine, estimate(gauss_lobatto(order + 1), sampled_windows(first, last, 15))))
        return;
    }
    const double middle = std::floor((first + last) / 2);
    add_windows(first, middle);
    add_windows(middle, last);
  }

  Matrix result() const {
    if (error_ > kErrorBudget * layout_.tolerance) {
      throw ConvergenceError(text("the lag integral did not converge: its error is about ", error_,
                                  ", expected under ", kErrorBudget * layout_.tolerance,
                                  "; is the warp or the basis singular?"));
    }
    return sum_;
  }

 private:
  // Where in each window the shifted age meets a kink.
  double shifted_phase() const { return layout_.period - std::fmod(layout_.shift, layout_.period); }

  // A few roundings' worth of age: enough to land on the intended side of a kink.
  double nudge(const Panel& panel) const { return 4 * kEpsilon * (panel.end + layout_.shift); }

  std::vector<Panel> sampled_windows(double first, double last, Index count) const {
    const Rule sum = sampled_sum(last - first, count);
    std::vector<Panel> panels;
    for (Index i = 0; i < count; ++i) {
      const double begin = (first + sum.nodes[i]) * layout_.period;
      panels.push_back({begin, begin + shifted_phase(), sum.weights[i]});
      if (shifted_phase() < layout_.period) {
        panels.push_back({begin + shifted_phase(), begin + layout_.period, sum.weights[i]});
      }
    }
    return panels;
  }

  Estimate estimate(const Rule& rule, const std::vector<Panel>& panels) {
    if (++estimates_ > 2 * kMaxPanels) {
      throw ConvergenceError(text("the lag integral did not converge in ", kMaxPanels,
                                  " panels, near age ", panels[0].begin,
                                  "; the warp and basis must be smooth between declared kinks"));
    }
    const Index order = rule.nodes.size();
    const Index count = std::ssize(panels);
    Samples at{&rule,        Array(order * count), Array(order * count),
               Array(count), Array(count),         Array(count)};
    for (Index i = 0; i < count; ++i) {
      const Panel& panel = panels[i];
      const double width = panel.end - panel.begin;
      const double inset = std::min(nudge(panel), width / 2);
      at.ages.segment(i * order, order) =
          (panel.begin + width * rule.nodes).max(panel.begin + inset).min(panel.end - inset);
      at.weights.segment(i * order, order) = panel.repeats * width * rule.weights;
      at.before_end[i] = panel.end - inset;
      at.after_end[i] = panel.end + inset;
      at.repeats[i] = panel.repeats;
    }
    Estimate result = integrand_(at);
    if (!result.left.allFinite() || !result.right.allFinite()) {
      throw ConvergenceError(text("the warp or the basis is not finite between ages ",
                                  panels[0].begin, " and ", panels.back().end));
    }
    return result;
  }

  void add(const Estimate& part, double error) {
    if (sum_.size() == 0) sum_.setZero(part.left.rows(), part.right.rows());
    sum_.noalias() += part.left * part.right.transpose();
    error_ += error;
  }

  Matrix sketch(const Estimate& part) {
    if (probes_.size() == 0) {
      std::minstd_rand random(part.right.rows());
      probes_ = Matrix::NullaryExpr(part.right.rows(), 2, [&] {
        return (random() % 2 == 0 ? 1 : -1) * (1 + static_cast<double>(random() % 1024) / 1024);
      });
    }
    Matrix result(part.left.rows(), probes_.cols());
    for (Index i = 0; i < probes_.cols(); ++i) {
      result.col(i) = part.left * Vector(part.right.transpose() * probes_.col(i));
    }
    return result;
  }

  bool accept(const Estimate& fine, const Estimate& rough) {
    const Matrix value = sketch(fine);
    const double error =
        std::max(largest(value - sketch(rough)) / std::max(layout_.unit, largest(value)),
                 largest(fine.witness - rough.witness) / std::max(1.0, largest(fine.witness)));
    if (error > layout_.tolerance) return false;
    add(fine, error);
    return true;
  }

  void add_piece(const Panel& panel) {
    // Most of a periodic warp's many windows see only a sliver of the basis.
    if (layout_.period > 0 && accept(estimate(gauss_legendre(kWindowOrder), {panel}),
                                     estimate(gauss_lobatto(kWindowOrder + 1), {panel}))) {
      return;
    }
    add_panel(panel);
  }

  void add_panel(const Panel& panel) {
    const Estimate fine = estimate(gauss_legendre(kPanelOrder), {panel});
    const Estimate rough = estimate(gauss_lobatto(kPanelOrder + 1), {panel});
    if (accept(fine, rough)) return;
    if (panel.end - panel.begin < 64 * nudge(panel) + kEpsilon * layout_.scale) {
      add(estimate(left_endpoint(), {panel}), largest(fine.witness - rough.witness));
      return;
    }
    // Off centre, so that a jump at a round age does not land on a cut again and again.
    const double middle = panel.begin + 0.4987 * (panel.end - panel.begin);
    add_panel({panel.begin, middle});
    add_panel({middle, panel.end});
  }

  const Integrand& integrand_;
  const Layout& layout_;
  Matrix sum_;
  Matrix probes_;
  double error_ = 0;
  int estimates_ = 0;
};

}  // namespace

Matrix integrate(const Integrand& integrand, const Layout& layout, double end) {
  AdaptiveSum sum(integrand, layout);
  const double windows = layout.period > 0 ? std::floor(end / layout.period) : 0;
  if (windows > 1 / kEpsilon) {
    throw ConvergenceError(text("the lag integral spans ", windows,
                                " windows of the warp, more than float64 can tell apart"));
  }
  for (int k = 0; std::exp2(k) - 1 < windows; ++k) {
    sum.add_windows(std::exp2(k) - 1, std::min(std::exp2(k + 1) - 1, windows));
  }
  sum.add_interval(windows * layout.period, end);
  return sum.result();
}

}  // namespace lagssm
