# Total variation, or the nearest thing that the chosen solver accepts.
auto: {}
