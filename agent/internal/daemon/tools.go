package daemon

// tools is what serves the programs that were written for olsrd.
type tools struct{}

func (d *daemon) startTools() error { return nil }
