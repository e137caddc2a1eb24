#include <cstdlib>

#include "host.hpp"

namespace gr {

bool use_avx2 = false;

void bind_channels(nb::module_&);
void bind_footprint(nb::module_&);
void bind_graphs(nb::module_&);
void bind_kmeans(nb::module_&);
void bind_network(nb::module_&);
void bind_radar(nb::module_&);
void bind_radon(nb::module_&);
void bind_skeleton(nb::module_&);
void bind_steger(nb::module_&);
void bind_texture(nb::module_&);
void bind_ways(nb::module_&);

}  // namespace gr

NB_MODULE(_native, module) {
    using namespace gr;
#if defined(__x86_64__)
    const char* wanted = std::getenv("GPU_ROADS_SIMD");
    use_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2") &&
               !(wanted && std::strcmp(wanted, "portable") == 0);
#endif
    module.attr("simd") = use_avx2 ? "avx2" : "portable";
    for (auto add : {bind_channels, bind_footprint, bind_graphs, bind_kmeans, bind_network, bind_radar, bind_radon,
                     bind_skeleton, bind_steger, bind_texture, bind_ways})
        add(module);
}
