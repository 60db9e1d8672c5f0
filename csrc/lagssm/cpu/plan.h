// The one place that picks an algorithm. It looks at shapes, strides, A and B, but not at the
// signal or the clock, so that results repeat exactly.
#pragma once

#include <array>
#include <functional>
#include <optional>
#include <vector>

#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/rates.h"

namespace lagssm::cpu {

/// Each has the folder of its name.
enum class Algorithm : uint8_t {
  partitioned,
  chunked,
  segmented,
  direct,
  recurrent,
  all_states,
  varying_steps
};

inline constexpr std::array kAlgorithmNames{"partitioned", "chunked",    "segmented",    "direct",
                                            "recurrent",   "all_states", "varying_steps"};

enum class Pass : uint8_t {
  forward,
  reversed,    ///< backward, as the forward kernel on the reversed gradient: see Forward::weights
  transposed,  ///< backward, by the algorithm's own backward kernel
};

/// What a call asks for, beyond its sizes.
struct Needs {
  bool steps_vary = false;
  bool all_states = false;
  bool outputs = false;
  bool last_state = false;
  bool at_rest = false;     ///< there is no initial state
  bool only_taps = false;   ///< there is no A, nor any state
  bool triangular = false;  ///< a guess, for the cost model
  bool channels_inner = false;
  bool in_pieces = false;        ///< it has resets, or runs backwards
  bool matrices_change = false;  ///< A is being learned, so its tables serve one step of training
  bool has_timescale_taps = false;  ///< the taps come from timescales, with no need of A
  bool backward = false;
  bool needs_states = false;  ///< a state has a gradient, or A, B or steps want one
  bool learns_dt = false;
  int64_t lanes = kPad;
  int64_t value_bytes = 4;

  /// The call's taps. This may build tables, so the plan calls it only if `partitioned` could win.
  std::function<const TapProfile&()> taps{};

  /// Whether a timescale is a narrow band that fades by less than this in a sample. It reads all A.
  std::function<bool(double)> has_narrow_band = [](double) { return false; };

  /// Whether any forward kernel gives the gradients, when it is run in reversed time.
  bool backward_is_convolution() const {
    return at_rest && !all_states && !needs_states && !learns_dt;
  }
};

struct Plan {
  Algorithm algorithm;
  Pass pass;
  int64_t chunk = 1;                     ///< samples; `partitioned` needs it for an initial state
  int64_t segment = 0;                   ///< the samples in each, for `segmented`
  Algorithm inner = Algorithm::chunked;  ///< and what runs them
  Channels channels{};
  bool has_few_sequences = false;  ///< for `partitioned` with given taps: see few_sequences.cpp

  /// If not, a call with resets or a backward direction must first be cut into pieces.
  bool takes_resets() const {
    return (algorithm == Algorithm::segmented ? inner : algorithm) == Algorithm::recurrent;
  }
};

/// One for each run of channels. There are several where some timescales' taps die away soon enough
/// for the partitioned algorithm, and others are better left to the chunked one.
std::vector<Plan> plan(const Problem& problem, const Needs& needs);

/// Whether a call is so short that the tables which depend on C are worth keeping for the next.
bool keeps_readout(const Problem& problem, const Plan& plan);

/// For tests: from now on, use this algorithm for every call that it can serve. Returns how many
/// calls the one forced before has served.
int64_t force_algorithm(std::optional<Algorithm> algorithm);

/// For refitting, from one thread: from now on, plan with these rates. Returns the estimated cost
/// of the forced calls since it was last called.
double try_rates(const Rates& trial);

}  // namespace lagssm::cpu
