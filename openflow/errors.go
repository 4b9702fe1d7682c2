package openflow

import "fmt"

// ErrorCode is an OpenFlow error: its type in the upper half, its code in the lower.
type ErrorCode uint32

// The errors of section 7.4.4 that meshflow reports, grouped by type.
const (
	ErrIncompatible ErrorCode = 0<<16 | 0

	ErrBadVersion        ErrorCode = 1<<16 | 0
	ErrBadType           ErrorCode = 1<<16 | 1
	ErrBadMultipart      ErrorCode = 1<<16 | 2
	ErrBadExperimenter   ErrorCode = 1<<16 | 3
	ErrBadExpType        ErrorCode = 1<<16 | 4
	ErrBadLength         ErrorCode = 1<<16 | 6
	ErrBufferUnknown     ErrorCode = 1<<16 | 8
	ErrRequestTable      ErrorCode = 1<<16 | 9
	ErrIsSlave           ErrorCode = 1<<16 | 10
	ErrBadPort           ErrorCode = 1<<16 | 11
	ErrBadPacket         ErrorCode = 1<<16 | 12
	ErrMultipartOverflow ErrorCode = 1<<16 | 13

	ErrActionType         ErrorCode = 2<<16 | 0
	ErrActionLength       ErrorCode = 2<<16 | 1
	ErrActionExperimenter ErrorCode = 2<<16 | 2
	ErrActionPort         ErrorCode = 2<<16 | 4
	ErrActionArgument     ErrorCode = 2<<16 | 5
	ErrTooManyActions     ErrorCode = 2<<16 | 7
	ErrActionQueue        ErrorCode = 2<<16 | 8
	ErrActionGroup        ErrorCode = 2<<16 | 9
	ErrActionInconsistent ErrorCode = 2<<16 | 10
	ErrSetType            ErrorCode = 2<<16 | 13
	ErrSetLength          ErrorCode = 2<<16 | 14
	ErrSetArgument        ErrorCode = 2<<16 | 15

	ErrUnknownInstruction      ErrorCode = 3<<16 | 0
	ErrUnsupportedInstruction  ErrorCode = 3<<16 | 1
	ErrGotoTable               ErrorCode = 3<<16 | 2
	ErrInstructionExperimenter ErrorCode = 3<<16 | 5
	ErrInstructionLength       ErrorCode = 3<<16 | 7

	ErrMatchType      ErrorCode = 4<<16 | 0
	ErrMatchLength    ErrorCode = 4<<16 | 1
	ErrMatchWildcards ErrorCode = 4<<16 | 5
	ErrMatchField     ErrorCode = 4<<16 | 6
	ErrMatchValue     ErrorCode = 4<<16 | 7
	ErrMatchMask      ErrorCode = 4<<16 | 8
	ErrMatchPrereq    ErrorCode = 4<<16 | 9
	ErrMatchDuplicate ErrorCode = 4<<16 | 10

	ErrTableFull   ErrorCode = 5<<16 | 1
	ErrFlowTable   ErrorCode = 5<<16 | 2
	ErrFlowOverlap ErrorCode = 5<<16 | 3
	ErrFlowCommand ErrorCode = 5<<16 | 6
	ErrFlowFlags   ErrorCode = 5<<16 | 7

	ErrGroupExists  ErrorCode = 6<<16 | 0
	ErrGroupInvalid ErrorCode = 6<<16 | 1
	ErrOutOfGroups  ErrorCode = 6<<16 | 3
	ErrOutOfBuckets ErrorCode = 6<<16 | 4
	ErrGroupChain   ErrorCode = 6<<16 | 5
	ErrGroupLoop    ErrorCode = 6<<16 | 7
	ErrGroupUnknown ErrorCode = 6<<16 | 8
	ErrGroupChained ErrorCode = 6<<16 | 9
	ErrGroupType    ErrorCode = 6<<16 | 10
	ErrGroupCommand ErrorCode = 6<<16 | 11
	ErrGroupBucket  ErrorCode = 6<<16 | 12
	ErrGroupWatch   ErrorCode = 6<<16 | 13

	ErrPortModPort      ErrorCode = 7<<16 | 0
	ErrPortModAddress   ErrorCode = 7<<16 | 1
	ErrPortModConfig    ErrorCode = 7<<16 | 2
	ErrPortModAdvertise ErrorCode = 7<<16 | 3

	ErrTableModTable  ErrorCode = 8<<16 | 0
	ErrTableModConfig ErrorCode = 8<<16 | 1

	ErrQueuePort    ErrorCode = 9<<16 | 0
	ErrQueueUnknown ErrorCode = 9<<16 | 1

	ErrConfigFlags ErrorCode = 10<<16 | 0

	ErrRoleStale   ErrorCode = 11<<16 | 0
	ErrRoleUnknown ErrorCode = 11<<16 | 2

	ErrMeterExists    ErrorCode = 12<<16 | 1
	ErrMeterInvalid   ErrorCode = 12<<16 | 2
	ErrMeterUnknown   ErrorCode = 12<<16 | 3
	ErrMeterCommand   ErrorCode = 12<<16 | 4
	ErrMeterFlags     ErrorCode = 12<<16 | 5
	ErrMeterRate      ErrorCode = 12<<16 | 6
	ErrMeterBand      ErrorCode = 12<<16 | 8
	ErrMeterBandValue ErrorCode = 12<<16 | 9
	ErrOutOfMeters    ErrorCode = 12<<16 | 10
	ErrOutOfBands     ErrorCode = 12<<16 | 11

	ErrTableFeaturesDenied ErrorCode = 13<<16 | 5
)

const errorTypeExperimenter = 0xffff

func (c ErrorCode) String() string { return fmt.Sprintf("type %d code %d", c>>16, c&0xffff) }

// Error is a refusal: a code for the peer and a reason for people.
type Error struct {
	Code   ErrorCode
	Reason string
}

// Errorf returns an *Error with a formatted reason.
func Errorf(code ErrorCode, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Reason }

// Reply returns the message that reports e to the sender of request.
func (e *Error) Reply(request []byte) *ErrorMessage {
	// The specification asks for 64 bytes at least; more lets clients print the whole request.
	const quoted = 1024
	m := &ErrorMessage{Code: e.Code, Data: request[:min(len(request), quoted)]}
	if e.Code>>16 == errorTypeExperimenter {
		m.Experimenter = experimenterONF
	}
	return m
}

// ErrorMessage reports a refused request.
type ErrorMessage struct {
	Code         ErrorCode
	Experimenter uint32 // only with error type 0xffff
	Data         []byte
}

func (*ErrorMessage) messageType() Type { return TypeError }

func (m *ErrorMessage) code(c *coder) {
	c.u32((*uint32)(&m.Code))
	if m.Code>>16 == errorTypeExperimenter {
		c.u32(&m.Experimenter)
	}
	c.rest(&m.Data)
}
