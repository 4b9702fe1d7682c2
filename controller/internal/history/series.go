package history

import "slices"

const seriesLength = 120

// A Series is a ring buffer of the latest samples. The zero value is empty.
type Series[T any] struct {
	samples []T
	oldest  int
}

// Add overwrites the oldest sample if the series is full.
func (s *Series[T]) Add(sample T) {
	if len(s.samples) < seriesLength {
		s.samples = append(s.samples, sample)
		return
	}
	s.samples[s.oldest] = sample
	s.oldest = (s.oldest + 1) % seriesLength
}

// Latest returns the newest sample for reading or changing, or nil.
func (s *Series[T]) Latest() *T {
	if len(s.samples) == 0 {
		return nil
	}
	return &s.samples[(s.oldest+len(s.samples)-1)%len(s.samples)]
}

// All returns a copy, oldest first. It is never nil.
func (s *Series[T]) All() []T {
	return append([]T{}, slices.Concat(s.samples[s.oldest:], s.samples[:s.oldest])...)
}
