// WAV files, read and written a buffer at a time. It is our own code so that lagssm-run needs no
// library. Errors are thrown as std::runtime_error.
#pragma once

#include <cstdint>
#include <filesystem>
#include <fstream>
#include <vector>

namespace lagssm::run {

/// Takes integers of 8 to 32 bits, and floats of 32 or 64, in a RIFF or RF64 file.
class WavReader {
 public:
  explicit WavReader(const std::filesystem::path& path);

  /// Reads up to `frames` frames, each with a sample of every channel. Returns how many.
  int64_t read(float* samples, int64_t frames);

  int64_t channels() const { return channels_; }
  uint32_t rate() const { return rate_; }

 private:
  [[noreturn]] void fail(const std::string& cause) const;
  std::string take(size_t bytes);
  void read_format(const std::string& chunk);
  void check_end();
  float sample_at(const char* bytes) const;

  std::filesystem::path path_;
  std::ifstream file_;
  int64_t channels_ = 0;
  uint32_t rate_ = 0;
  int64_t sample_bytes_ = 0;
  bool is_float_ = false;
  uint64_t bytes_left_ = 0;
  bool has_length_ = true;  // a recorder that streams, or that crashed, leaves it out
  std::vector<char> buffer_;
};

/// Writes floats of 32 bits. Beyond 4 GB, the file is RF64.
class WavWriter {
 public:
  WavWriter(const std::filesystem::path& path, int64_t channels, uint32_t rate);
  void write(const float* samples, int64_t frames);

  /// The file is not whole until this has been called.
  void finish();

 private:
  void write_header();
  void check() const;

  std::filesystem::path path_;
  std::ofstream file_;
  uint64_t channels_;
  uint32_t rate_;
  uint64_t frames_ = 0;
};

}  // namespace lagssm::run
