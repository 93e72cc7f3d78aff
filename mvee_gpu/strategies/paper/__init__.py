"""The strategies of Källberg and Andrén's paper. `start` runs them.

The modules `first_order` and `rules` are in `solvers`, whose `dual` has the notation. The others
are here. Work over all points goes through a `Tracker`, in `backends`: NumPy's on the host, and on
a GPU the kernels in kernels/cuda/gradient.cu, compact.cu and orthants.cu.

    Algorithm 1, line                           function                              CUDA kernel
    1                  the Kumar–Yıldırım start first_order.kumar_yildirim            extremes
    2, 6–8, 16–17      the loop and its test    first_order.iterate
    3                  g, from scratch          first_order.Iterate.rebuild           rebuild
    3                  g, by a rank-one update  first_order.Iterate.move              update
    4–5                j₊, j₋, κ₊ and κ₋        first_order.Iterate._note             update
    9, 12–15           the step away from j₋    first_order.todd_yildirim
    10–11              the step towards j₊      first_order.towards_farthest

    Algorithm 2, line                           function                              CUDA kernel
    1–2                the start                start.run_paper_strategy              extremes
    3, 5, 8–10, 12–14  the loop and its test    active_set.active_set
    4                  Algorithm 1 on A         rules.solve_dense
    6–7                g and κ over all points  cloud_gradient.CloudGradient.rebuild  rebuild
    11                 the C farthest           selections.farthest                   find_level
    11                 Sun and Freund's         selections.sun_freund                 copy_between
    11                 the dot strategy         selections.dot                        copy_between
    11                 global orthants          selections.orthant                    claim_orthants
    11                 local orthants           selections.orthant_local              claim_orthants

    Section                                     function                              CUDA kernel
    3.1                Harman–Pronzato's test   elimination.elimination               eliminate
    3.1                aggressive elimination   elimination.aggressive                eliminate
    3.2                the distance filter      cloud_gradient.CloudGradient.rebuild  rebuild
"""
