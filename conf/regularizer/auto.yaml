# Total variation, in a series also over time, or the nearest thing that the chosen solver accepts.
auto: {}
