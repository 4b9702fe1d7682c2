package openflow

import "fmt"

// ErrorCode is an OpenFlow error: its type in the upper half, its code in the lower.
type ErrorCode uint32

// The errors of section 7.4.4 that meshflow reports, grouped by type.
const (
	ErrIncompatible ErrorCode = 0x0000_0000

	ErrBadVersion        ErrorCode = 0x0001_0000
	ErrBadType           ErrorCode = 0x0001_0001
	ErrBadMultipart      ErrorCode = 0x0001_0002
	ErrBadExperimenter   ErrorCode = 0x0001_0003
	ErrBadExpType        ErrorCode = 0x0001_0004
	ErrPermission        ErrorCode = 0x0001_0005
	ErrBadLength         ErrorCode = 0x0001_0006
	ErrBufferUnknown     ErrorCode = 0x0001_0008
	ErrRequestTable      ErrorCode = 0x0001_0009
	ErrIsSlave           ErrorCode = 0x0001_000a
	ErrBadPort           ErrorCode = 0x0001_000b
	ErrBadPacket         ErrorCode = 0x0001_000c
	ErrMultipartOverflow ErrorCode = 0x0001_000d

	ErrActionType         ErrorCode = 0x0002_0000
	ErrActionLength       ErrorCode = 0x0002_0001
	ErrActionExperimenter ErrorCode = 0x0002_0002
	ErrActionPort         ErrorCode = 0x0002_0004
	ErrActionArgument     ErrorCode = 0x0002_0005
	ErrTooManyActions     ErrorCode = 0x0002_0007
	ErrActionQueue        ErrorCode = 0x0002_0008
	ErrActionGroup        ErrorCode = 0x0002_0009
	ErrActionInconsistent ErrorCode = 0x0002_000a
	ErrSetType            ErrorCode = 0x0002_000d
	ErrSetLength          ErrorCode = 0x0002_000e
	ErrSetArgument        ErrorCode = 0x0002_000f

	ErrUnknownInstruction      ErrorCode = 0x0003_0000
	ErrUnsupportedInstruction  ErrorCode = 0x0003_0001
	ErrGotoTable               ErrorCode = 0x0003_0002
	ErrInstructionExperimenter ErrorCode = 0x0003_0005
	ErrInstructionLength       ErrorCode = 0x0003_0007

	ErrMatchType      ErrorCode = 0x0004_0000
	ErrMatchLength    ErrorCode = 0x0004_0001
	ErrMatchWildcards ErrorCode = 0x0004_0005
	ErrMatchField     ErrorCode = 0x0004_0006
	ErrMatchValue     ErrorCode = 0x0004_0007
	ErrMatchMask      ErrorCode = 0x0004_0008
	ErrMatchPrereq    ErrorCode = 0x0004_0009
	ErrMatchDuplicate ErrorCode = 0x0004_000a

	ErrTableFull   ErrorCode = 0x0005_0001
	ErrFlowTable   ErrorCode = 0x0005_0002
	ErrFlowOverlap ErrorCode = 0x0005_0003
	ErrFlowCommand ErrorCode = 0x0005_0006
	ErrFlowFlags   ErrorCode = 0x0005_0007

	ErrGroupExists  ErrorCode = 0x0006_0000
	ErrGroupInvalid ErrorCode = 0x0006_0001
	ErrOutOfGroups  ErrorCode = 0x0006_0003
	ErrOutOfBuckets ErrorCode = 0x0006_0004
	ErrGroupChain   ErrorCode = 0x0006_0005
	ErrGroupLoop    ErrorCode = 0x0006_0007
	ErrGroupUnknown ErrorCode = 0x0006_0008
	ErrGroupChained ErrorCode = 0x0006_0009
	ErrGroupType    ErrorCode = 0x0006_000a
	ErrGroupCommand ErrorCode = 0x0006_000b
	ErrGroupBucket  ErrorCode = 0x0006_000c
	ErrGroupWatch   ErrorCode = 0x0006_000d

	ErrPortModPort      ErrorCode = 0x0007_0000
	ErrPortModAddress   ErrorCode = 0x0007_0001
	ErrPortModConfig    ErrorCode = 0x0007_0002
	ErrPortModAdvertise ErrorCode = 0x0007_0003

	ErrTableModTable  ErrorCode = 0x0008_0000
	ErrTableModConfig ErrorCode = 0x0008_0001

	ErrQueuePort    ErrorCode = 0x0009_0000
	ErrQueueUnknown ErrorCode = 0x0009_0001

	ErrConfigFlags ErrorCode = 0x000a_0000

	ErrRoleStale   ErrorCode = 0x000b_0000
	ErrRoleUnknown ErrorCode = 0x000b_0002

	ErrMeterExists    ErrorCode = 0x000c_0001
	ErrMeterInvalid   ErrorCode = 0x000c_0002
	ErrMeterUnknown   ErrorCode = 0x000c_0003
	ErrMeterCommand   ErrorCode = 0x000c_0004
	ErrMeterFlags     ErrorCode = 0x000c_0005
	ErrMeterRate      ErrorCode = 0x000c_0006
	ErrMeterBand      ErrorCode = 0x000c_0008
	ErrMeterBandValue ErrorCode = 0x000c_0009
	ErrOutOfMeters    ErrorCode = 0x000c_000a
	ErrOutOfBands     ErrorCode = 0x000c_000b

	ErrTableFeaturesDenied ErrorCode = 0x000d_0005
)

const errorTypeExperimenter = 0xffff

func (c ErrorCode) String() string { return fmt.Sprintf("type %d code %d", c>>16, c&0xffff) }

// Error is a refused request: a code for the peer and a human-readable reason.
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
