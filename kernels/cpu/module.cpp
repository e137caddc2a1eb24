#include <cstdlib>

#include "host.hpp"

namespace gr {

bool use_avx2 = false, use_avx512 = false, use_vnni = false;

void bind_channels(nb::module_&);
void bind_crops(nb::module_&);
void bind_footprint(nb::module_&);
void bind_gaps(nb::module_&);
void bind_graphs(nb::module_&);
void bind_kmeans(nb::module_&);
void bind_network(nb::module_&);
void bind_polylines(nb::module_&);
void bind_radar(nb::module_&);
void bind_radon(nb::module_&);
void bind_samples(nb::module_&);
void bind_skeleton(nb::module_&);
void bind_steger(nb::module_&);
void bind_texture(nb::module_&);
void bind_traffic(nb::module_&);
void bind_quantised(nb::module_&);
void bind_ways(nb::module_&);

}  // namespace gr

NB_MODULE(_native, module) {
    using namespace gr;
#if defined(__x86_64__)
    const char* given = std::getenv("GPU_ROADS_SIMD");
    const std::string most = given ? given : "";
    use_avx2 = most != "portable" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2");
    use_avx512 = use_avx2 && most != "avx2" && __builtin_cpu_supports("avx512bw") &&
                 __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq");
    use_vnni = use_avx512 && most != "avx512" && __builtin_cpu_supports("avx512vnni");
#endif
    module.attr("simd") = use_vnni ? "avx512-vnni" : use_avx512 ? "avx512" : use_avx2 ? "avx2" : "portable";
    for (auto add : {bind_channels, bind_crops, bind_footprint, bind_gaps, bind_graphs, bind_kmeans, bind_network,
                     bind_polylines, bind_radar, bind_radon, bind_samples, bind_skeleton, bind_steger, bind_texture,
                     bind_traffic, bind_quantised, bind_ways})
        add(module);
}
