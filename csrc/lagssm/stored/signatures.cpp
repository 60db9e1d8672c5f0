#include "lagssm/stored/signatures.h"

#include <ATen/ops/tensor.h>

#include <algorithm>
#include <map>
#include <regex>

#include "lagssm/memory/types.h"

namespace lagssm::stored {
namespace {

// C++ programs once wrote the basis's sizes in their own locale, as in "Legendre(1,024)".
std::string with_plain_sizes(const std::string& signature) {
  static const std::regex kGrouped(R"(((?:\(|legendre=|sizes=\[[^\]]*?)1)\D(0\d\d))");
  const size_t basis = std::min(signature.find(" + "), signature.size());
  return signature.substr(0, basis) + std::regex_replace(signature.substr(basis), kGrouped, "$1$2");
}

// So they did a custom warp's half life and a time-varying layer's dt, with this decimal point.
std::string with_plain_fractions(std::string signature, char point) {
  for (const std::string_view key : {"(half_life=", ", dt="}) {
    if (signature.find(key) == std::string::npos) continue;
    const size_t start = signature.rfind(key) + key.size();
    std::string number = signature.substr(start, signature.find(')', start) - start);
    const size_t length = number.size();
    const std::regex thousands(text("^([1-9]\\d?\\d?)[^\\de", point, "](\\d{3})(?!\\d)"));
    number = std::regex_replace(number, thousands, "$1$2");
    std::ranges::replace(number, point, '.');
    signature.replace(start, length, number);
  }
  return signature;
}

}  // namespace

at::Tensor signature_of_text(const std::string& signature) {
  return at::tensor(std::vector<uint8_t>(signature.begin(), signature.end()), at::kByte);
}

std::string text_of_signature(const at::Tensor& signature) {
  // An average leaves floats, a rounding error away from the bytes.
  const at::Tensor whole = signature.is_floating_point() ? signature.round() : signature;
  const at::Tensor bytes = whole.to(at::kCPU, at::kByte).contiguous();
  return {static_cast<const char*>(bytes.const_data_ptr()), bytes.nbytes()};
}

bool is_same_signature(const std::string& theirs, const std::string& ours) {
  if (theirs == ours || !theirs.starts_with(kSignatureStart)) return theirs == ours;
  return with_plain_fractions(with_plain_sizes(theirs), '.') == ours ||
         with_plain_fractions(with_plain_sizes(theirs), ',') == ours;
}

bool was_averaged_into(const std::string& ours, const std::string& theirs) {
  if (theirs.size() != ours.size() || theirs.starts_with(kSignatureStart)) return false;
  std::map<char, char> changes;
  for (size_t i = 0; i < ours.size(); ++i) {
    if (changes.try_emplace(ours[i], theirs[i]).first->second != theirs[i]) return false;
  }
  // Fresh memory that is clear but for a few bytes would pass, where those fall on rare letters.
  return std::ranges::none_of(theirs, [&](char byte) {
    return 4 * std::ranges::count(theirs, byte) > 3 * std::ssize(ours);
  });
}

std::string description_in(const at::Tensor& signature) {
  const std::string whole = text_of_signature(signature);
  return whole.starts_with(kSignatureStart) ? with_plain_sizes(whole.substr(kSignatureStart.size()))
                                            : "";
}

std::string printable(std::string signature) {
  if (!signature.starts_with(kSignatureStart))
    std::ranges::replace_if(signature, [](char c) { return c < ' ' || c > '~'; }, '?');
  return signature;
}

}  // namespace lagssm::stored
