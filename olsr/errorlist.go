package olsr

import "errors"

// An errorList holds one error for each thing that was wrong, so that none hides another.
type errorList []error

func (list errorList) Error() string   { return errors.Join(list...).Error() }
func (list errorList) Unwrap() []error { return list }

// add appends an error, or the members of another list. It ignores nil.
func (list *errorList) add(err error) {
	if err == nil {
		return
	}
	var members errorList
	if errors.As(err, &members) {
		*list = append(*list, members...)
	} else {
		*list = append(*list, err)
	}
}

// orNil returns nil for an empty list.
func (list errorList) orNil() error {
	if len(list) == 0 {
		return nil
	}
	return list
}
