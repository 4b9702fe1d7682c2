package scenario

import "context"

func hybrid(ctx context.Context, r *Run) error { return nil }
