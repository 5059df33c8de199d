name: TwoLinkArm
