// The fitted constants of costs.cpp. benchmarks/refit_costs.py measures and rewrites them.
#pragma once

namespace lagssm::cpu {

struct Rates {
  // Each of these counts instructions. A product is one vector of multiply-adds.

  // Any algorithm with tables.
  double per_call = 27'000;
  double per_timescale = 600;  // to find its tables in the cache
  double per_entry = 1.3;      // of A, which the cache compares with its copy
  double per_pieces = 60'000;  // to cut a call at its resets
  double per_product = 1.3;
  double per_power_product = 1;  // with a power of A
  double per_power_read = 2;     // to load a vector of it, for all the states that share it
  double per_transposed = 55;    // a vector of samples, in and out of a tile

  // The chunked algorithm.
  double per_readout_product = 1.5;  // building O takes thin tiles and a transpose
  double per_chunk = 100;            // loads, stores and calls around its products
  double per_channel = 560;          // its buffers
  double per_sequence = 40;

  // The direct one.
  double per_direct_product = 1.1;
  double per_direct_sequence = 110;
  double per_distant_byte = 0.15;  // of tables beyond the second-level cache

  // The recurrent one, with few states: a sequence in each lane.
  double per_lane_product = 1.4;
  double per_lane_sample = 8.2;
  double per_lane_copy = 0.29;   // times `copying`
  double per_lane_vector = 350;  // to start one
  double per_lane_state = 4.6;   // a number of a state that comes in or goes out
  double per_coefficient = 4.6;

  // The same with more states.
  double per_step_product = 1.3;
  double per_step_sample = 130;
  double per_step_entry = 0.49;  // of A, which every sample reads

  // Linking segments.
  double per_squaring = 670;
  double per_link_entry = 3;

  // The partitioned algorithm, and its last state.
  double per_partitioned = 0.78;  // times the counts of partitioned/workload.h
  double per_partitioned_setup = 1.2;
  double distant_spectra = 1.3;  // times as long, where spectra outgrow the cache
  double per_lag_product = 1.7;
  double per_state_product = 1.6;
  double per_state_vector = 1700;

  // These are multiples of one forward pass.
  double reversed_pass = 2;
  double transposed_pass = 2.7;
  double backward_in_lanes = 2.3;
  double segmented_passes = 1.3;
  double segmented_in_lanes = 1.6;
  double fading_pass = 1.1;  // of an initial state alone
};

/// Only the refitting changes these, through try_rates in plan.h.
inline Rates rates;

}  // namespace lagssm::cpu
