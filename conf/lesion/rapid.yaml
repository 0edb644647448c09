# @component kweave.components.lesion:lesion
# A lesion that fills and washes out within seconds. It has the keys of lesion=moderate.
defaults: [moderate, _self_]
name: rapid
ktrans: 2.0  # 1/min
kep: 6.0     # 1/min
