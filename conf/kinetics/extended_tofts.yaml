# @component kweave.components.kinetics.models:ExtendedTofts
# The Tofts model with a plasma fraction vp. It has the keys of kinetics=tofts.
defaults: [tofts, _self_]
name: extended_tofts
