"""`--style runtime`: the decorators of `atomicinfer.runtime`, for each atomic set."""
