"""One model per measurement type: prediction and partials, and the corrections they share."""
