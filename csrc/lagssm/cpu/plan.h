// The one place that picks an algorithm. It looks at shapes alone, so that results repeat exactly.
#pragma once

#include <array>
#include <optional>

#include "lagssm/problem.h"

namespace lagssm::cpu {

/// Each has the folder of its name.
enum class Algorithm : uint8_t { chunked, segmented, direct, stepped, all_states, varying_steps };

inline constexpr std::array kAlgorithmNames{"chunked", "segmented",  "direct",
                                            "stepped", "all_states", "varying_steps"};

enum class Pass : uint8_t {
  forward,
  reversed,    ///< backward, as the forward kernel on the reversed gradient: see Forward::weights
  transposed,  ///< backward, by the algorithm's own backward kernel
};

/// What a call asks for, beyond its sizes.
struct Call {
  bool steps_vary = false;
  bool all_states = false;
  bool outputs = false;
  bool at_rest = false;     ///< there is no initial state
  bool triangular = false;  ///< a guess, for the cost model
  bool backward = false;
  bool needs_states = false;  ///< a gradient comes from the last state, or goes to A or B
};

struct Plan {
  Algorithm algorithm;
  Pass pass;
  int64_t chunk = 1;
  int64_t segments = 1;          ///< for `segmented`
  int64_t shortest_segment = 0;  ///< likewise
};

Plan plan(const Problem& problem, const Call& call);

/// For tests: from now on, use this algorithm for every call that it can serve. Returns how many
/// calls the one forced before has served.
int64_t force_algorithm(std::optional<Algorithm> algorithm);

}  // namespace lagssm::cpu
