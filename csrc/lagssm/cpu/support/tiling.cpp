#include "lagssm/cpu/support/tiling.h"

#include <numeric>

namespace lagssm::cpu {

Tiling::Tiling(const Problem& problem, int64_t channels, int64_t rows, int64_t samples,
               int64_t chunk, double cost_per_sample)
    : problem(problem),
      channels(std::min(channels, problem.own_count())),
      rows(std::min(rows, problem.batch)),
      samples(std::min(samples, round_up(problem.length, chunk))),
      chunk(chunk),
      workers(workers_for(problem.threads,
                          cost_per_sample * static_cast<double>(problem.batch * problem.length *
                                                                problem.own_count()))) {
  // Parts of a batch each build their channels' tables, so split it only to even out the workers.
  const int64_t blocks = ceil_div(problem.own_count(), this->channels);
  parts = blocks >= 8 * workers ? 1 : std::min(problem.batch, workers / std::gcd(blocks, workers));
  if (blocks * parts < workers)
    this->channels = ceil_div(problem.own_count(), ceil_div(workers, parts));
}

std::vector<Tile> Tiling::tiles(int64_t task) const {
  const int64_t channel = problem.own.begin + task / parts * channels;
  const int64_t begin = part_of(task) * problem.batch / parts;
  const int64_t end = (part_of(task) + 1) * problem.batch / parts;
  std::vector<Tile> result;
  for (int64_t row = begin; row < end;) {
    const int64_t left = end - row;
    const int64_t count = left <= rows ? left : std::min(rows, (left + 1) / 2);
    int64_t longest = 1;
    for (int64_t r = row; r < row + count; ++r) longest = std::max(longest, problem.length_of(r));
    longest = round_up(longest, chunk);
    for (int64_t time = 0; time < longest; time += samples) {
      result.push_back({channel, std::min(channels, problem.own_end() - channel), row, count, time,
                        std::min(samples, longest - time)});
    }
    row += count;
  }
  return result;
}

}  // namespace lagssm::cpu
