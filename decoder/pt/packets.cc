#include "decoder/pt/packets.h"

#include <algorithm>
#include <array>
#include <memory>

namespace ptmon::decoder::pt {
namespace {

using PacketDecoder = std::unique_ptr<pt_packet_decoder, decltype(&pt_pkt_free_decoder)>;

PacketDecoder open_packets(const Processor& processor, const Stream& stream) {
  const pt_config config = config_for(processor, stream.bytes);
  return {pt_pkt_alloc_decoder(&config), pt_pkt_free_decoder};
}

// Where the thread is, if the PSB that comes next was written while it ran.
uint64_t address_in_header(pt_packet_decoder* decoder) {
  pt_packet packet{};
  uint64_t address = 0;
  bool has_mode = false;
  while (pt_pkt_next(decoder, &packet, sizeof packet) >= 0 && packet.type != ppt_ovf) {
    if (packet.type == ppt_psbend) return has_mode ? address : 0;
    has_mode |= packet.type == ppt_mode && packet.payload.mode.leaf == pt_mol_exec;
    if (packet.type != ppt_fup) continue;
    address = packet.payload.ip.ip;
    if (packet.payload.ip.ipc == pt_ipc_sext_48) {
      address = static_cast<uint64_t>(static_cast<int64_t>(address << 16) >> 16);
    }
  }
  return 0;
}

const char* name_of(unsigned type) {
  switch (type) {
    case ppt_tnt_8:
    case ppt_tnt_64: return "TNT";
    case ppt_tip: return "TIP";
    case ppt_tip_pge: return "TIP.PGE";
    case ppt_tip_pgd: return "TIP.PGD";
    case ppt_fup: return "FUP";
    case ppt_psb: return "PSB";
    case ppt_psbend: return "PSBEND";
    case ppt_tsc: return "TSC";
    case ppt_tma: return "TMA";
    case ppt_mtc: return "MTC";
    case ppt_cyc: return "CYC";
    case ppt_cbr: return "CBR";
    case ppt_ovf: return "OVF";
    case ppt_mode: return "MODE";
    case ppt_pip: return "PIP";
    default: return "other";
  }
}

class DepartureFinder {
 public:
  explicit DepartureFinder(uint8_t mtc_period) : mtc_period_(mtc_period) {}

  void add(const pt_packet& packet, uint64_t offset) {
    if (packet.type == ppt_tip_pgd) departures.push_back({offset, 0});
    if (packet.type == ppt_tma) {
      // With a long period, the TMA packet's 16 bits do not hold all 8 of an MTC packet.
      last_mtc_ = packet.payload.tma.ctc >> mtc_period_;
      mask_ = std::min(0xffffU >> mtc_period_, 0xffU);
    }
    if (packet.type == ppt_tsc || packet.type == ppt_ovf) mask_ = 0;
    if (packet.type == ppt_mtc) {
      for (size_t i = settled_; i < departures.size(); ++i)
        departures[i].mtc_periods = (packet.payload.mtc.ctc - last_mtc_) & mask_;
      last_mtc_ = packet.payload.mtc.ctc;
      mask_ = 0xff;
    }
    if (packet.type == ppt_mtc || mask_ == 0) settled_ = departures.size();
  }

  std::vector<Departure> departures;

 private:
  uint8_t mtc_period_;
  unsigned last_mtc_ = 0;
  unsigned mask_ = 0;  // of the bits of that which are known
  size_t settled_ = 0;
};

void blank(const Segment& segment, uint64_t offset, int size, std::vector<uint8_t>& copy) {
  constexpr size_t kLongestPsb = 1024;
  if (copy.empty()) {
    const std::vector<uint8_t>& bytes = segment.stream->bytes;
    const size_t end = std::min(bytes.size(), segment.end + kLongestPsb);
    // With a byte to spare, since libipt can read one past the end.
    copy.reserve(end - segment.begin + 1);
    copy.assign(&bytes[segment.begin], bytes.data() + end);
  }
  std::fill_n(&copy[offset - segment.begin], size, 0);
}

}  // namespace

pt_config config_for(const Processor& processor, std::span<const uint8_t> bytes) {
  pt_config config;
  pt_config_init(&config);
  // libipt only reads the buffer.
  config.begin = const_cast<uint8_t*>(bytes.data());
  config.end = config.begin + bytes.size();
  config.cpuid_0x15_eax = processor.tsc_per_ctc_denominator;
  config.cpuid_0x15_ebx = processor.tsc_per_ctc_numerator;
  config.mtc_freq = processor.mtc_period;
  config.nom_freq = processor.nominal_ratio;
  if (processor.family != 0) {
    config.cpu = {pcv_intel, processor.family, processor.model, processor.stepping};
    // It knows no errata of processors that are newer than itself, and says so.
    pt_cpu_errata(&config.errata, &config.cpu);
  }
  return config;
}

std::vector<Segment> split(const Processor& processor, const Stream& stream, uint64_t least_bytes) {
  std::vector<Segment> segments;
  const PacketDecoder decoder = open_packets(processor, stream);
  for (uint64_t offset = 0; decoder && pt_pkt_sync_forward(decoder.get()) >= 0;) {
    pt_pkt_get_sync_offset(decoder.get(), &offset);
    if (!segments.empty()) {
      if (offset - segments.back().begin < least_bytes) continue;
      // Split only at a PSB that has an address, so the segment before ends at an exact
      // instruction.
      const uint64_t address = address_in_header(decoder.get());
      if (address == 0) continue;
      segments.back().end = offset;
      segments.back().address_at_end = address;
    }
    segments.push_back({&stream, offset, stream.bytes.size(), 0});
  }
  return segments;
}

Scan scan_packets(const Processor& processor, const Segment& segment,
                  std::map<std::string, uint64_t>& counts) {
  const PacketDecoder decoder = open_packets(processor, *segment.stream);
  std::array<uint64_t, 64> by_type{};
  std::vector<uint8_t> without_cycles;
  DepartureFinder finder(processor.mtc_period & 0xf);
  uint64_t offset = segment.begin;
  for (int status = pt_pkt_sync_set(decoder.get(), offset); status >= 0;
       status = pt_pkt_sync_forward(decoder.get())) {
    pt_pkt_get_offset(decoder.get(), &offset);
    pt_packet packet{};
    for (int size = 0;
         offset < segment.end && (size = pt_pkt_next(decoder.get(), &packet, sizeof packet)) > 0;) {
      finder.add(packet, offset - segment.begin);
      if (packet.type == ppt_cyc) blank(segment, offset, size, without_cycles);
      offset += static_cast<uint64_t>(size);
      ++by_type[packet.type % by_type.size()];
    }
    if (offset >= segment.end) break;
  }
  for (unsigned type = 0; type < by_type.size(); ++type) {
    if (by_type[type] > 0 && type != ppt_pad) counts[name_of(type)] += by_type[type];
  }
  return {std::move(finder.departures), std::move(without_cycles)};
}

}  // namespace ptmon::decoder::pt
