# No regularizer: least squares.
{}
